# CuPy brings CUDA's libraries as wheels, and NVIDIA's container toolkit brings the driver.
FROM python:3.12-slim-bookworm

# Debian's stable release fixes the versions, and a pinned one vanishes with each security update.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ make \
    && rm -rf /var/lib/apt/lists/*

ARG CUDA=13
ENV DEVICE=cuda \
    CUDA=${CUDA} \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility

WORKDIR /gpulls
COPY . .
RUN PIP_NO_CACHE_DIR=1 make environment

ENTRYPOINT ["make"]
CMD ["check"]
