// Least squares at full rank, by Householder QR or by the normal equations.
#pragma once

#include "fused.h"
#include "tall.h"
#include "wide.h"

namespace gpulls {

template <class Method, class Group, class Call, class N>
GPULLS_OUTLINE void run_tall(Group& group, const Call& call, const Work<N>& work) {
  with_rows(group, call, work, [&](auto& rows, auto ridge, auto& sink) GPULLS_LAMBDA {
    lstsq_tall<Method>(work, rows, ridge, sink, [&](auto& solver) GPULLS_LAMBDA {
      if constexpr (!Method::kSquaresCondition) {
        if (call.settings.has_penalty) solver.take_penalty(group.at(call.penalty));
      }
    });
  });
}

template <class Method, class Group, class Call, class N>
GPULLS_OUTLINE void run_wide(Group& group, const Call& call, const Work<N>& work) {
  with_rows(group, call, work, [&](auto& rows, auto ridge, auto& sink) GPULLS_LAMBDA {
    lstsq_wide<Method>(work, rows, ridge, sink);
  });
}

template <class Method, class Group, class Call, class N>
GPULLS_INLINE void run_by(Group& group, const Call& call, const Work<N>& work) {
  GPULLS_IF_WIDE(work.request.plan) {
    run_wide<Method>(group, call, work);
  } else {
    run_tall<Method>(group, call, work);
  }
}

[[maybe_unused]] constexpr int kNarrowColumns = 8, kInlineColumns = 4;  // the second for the fold

// For so many columns, one right-hand side and no ridge. For the CPU, which otherwise learns the
// shape at run time: with so few columns the loops would cost more than what is in them.
template <int Columns, class Group, class Call, class V>
GPULLS_FLAT void run_narrow(Group& group, const Call& call, const Work<V>& work) {
  Work<V> own = work;
  own.request.n = Columns, own.request.k = 1, own.request.penalised = false;
  own.triangle.n = Columns, own.triangle.width = Columns + 1;
  // These fit in registers.
  V norm2[Columns + 1], status[1], reciprocal[Columns], noise[Columns], x[Columns], y[Columns];
  own.norm2 = norm2, own.status = status, own.reciprocal = reciprocal, own.noise = noise;
  own.x = x, own.y = y;
  with_rows(group, call, work, [&](auto& rows, V, auto& sink) GPULLS_LAMBDA {
    if constexpr (Columns <= kInlineColumns) {
      lstsq_tall<InlineHouseholder<Columns + 1>>(own, rows, V(0), sink);
    } else {
      lstsq_tall<Householder>(own, rows, V(0), sink);
    }
  });
}

struct kernels::lstsq_qr : Fused<declared::lstsq_qr> {
  template <class Group, class Call, class N>
  GPULLS_INLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    if constexpr (!kOnGpu && Traits<N>::parts == 1) {
      const Request& request = work.request;
      const bool plain = !request.plan.wide && request.k == 1 && !request.penalised;
      if (plain && request.n <= kNarrowColumns) {
        return with_constant<kNarrowColumns>(request.n, [&](auto n) GPULLS_LAMBDA {
          run_narrow<decltype(n)::value>(group, call, work);
        });
      }
    }
    run_by<Householder>(group, call, work);
  }
};

struct kernels::lstsq_cholesky : Fused<declared::lstsq_cholesky> {
  template <class Group, class Call, class N>
  GPULLS_INLINE static void run(Group& group, const Call& call, const Work<N>& work) {
    run_by<Cholesky>(group, call, work);
  }
};

}  // namespace gpulls
