FROM python:3.12-slim-bookworm

# Debian's stable release fixes the versions, and a pinned one vanishes with each security update.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ make \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /gpulls
COPY . .
RUN PIP_NO_CACHE_DIR=1 make environment

ENTRYPOINT ["make"]
CMD ["test"]
