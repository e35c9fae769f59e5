// What is known of a problem's rows as they are read: their count, their scales, and any fault.
#pragma once

#include "work.h"

namespace gpulls {

// The least and the largest of the finite points that are present.
template <class V>
struct Extent {
  V least = V(1) / V(0), most = -least;

  GPULLS_INLINE void include(V t, Mask<V> present) {
    const V point = select(present & is_finite(t), t, not_a_number<V>());
    least = smaller(point, least), most = larger(point, most);
  }
};

template <class N>
struct Scaling {
  using V = Real<N>;

  const Work<N>& work;
  const Request& request = work.request;
  bool scaled = false;  // whether work.scale and work.exponent apply
  // As of the last pass. The count is rounded where it is large.
  V n_obs = V(0), logs = V(0);  // the second of the weights, if the request sums them
  Mask<V> negative_weight = V(0) < V(0);

  GPULLS_INLINE explicit Scaling(const Work<N>& work) : work(work) {}
  GPULLS_INLINE int width() const { return request.n + request.k; }
  GPULLS_INLINE bool may_lack_rows() const { return request.weighted || request.omit_nan; }

  // Ends a survey, which has set work.peak to the largest raw magnitude in each column, and the
  // largest weight, over the rows present. Returns whether A and the weights are finite.
  GPULLS_INLINE Mask<V> surveyed() const {
    V* peak = work.peak;
    store(peak[width()], square_root(peak[width()]));
    Mask<V> finite = is_finite(peak[width()]);
    GPULLS_BY_SHAPE
    for (int c = 0; c < request.n; ++c) finite = finite & is_finite(peak[c]);
    return finite;
  }

  // Where `wanted`, has later loads bring the surveyed peaks near 1. Column c is then the true
  // weighted column times 2^−exponent[c].
  GPULLS_OUTLINE void equilibrate(Mask<V> wanted) {
    const V limit = V(Limits<Scalar<V>>::max_exponent);
    GPULLS_EACH(c, 0, width() + 1) {
      const V peak =
          select(wanted & (work.peak[c] > V(0)) & is_finite(work.peak[c]), work.peak[c], V(1));
      work.exponent[c] = smaller(larger(exponent_of(peak), -limit), limit);
      work.scale[c] = shifted(V(1), -work.exponent[c]);
    }
    GPULLS_EACH(c, 0, width()) work.exponent[c] += work.exponent[width()];
    scaled = true;
  }

  // For a kernel that leaves these problems to other code.
  GPULLS_INLINE Mask<V> was_scaled() const {
    Mask<V> found = V(0) < V(0);
    for (int c = 0; scaled && c <= width(); ++c) found = found | !(work.exponent[c] == V(0));
    return found;
  }

  // The status of right-hand side k for such a kernel, which also needs full rank.
  GPULLS_INLINE V status_of(int k, Mask<V> has_full_rank) const {
    const V status = fail_where(n_obs == V(0), kNoData, work.status[k]);
    return fail_where(!has_full_rank, kSingular, fail_where(was_scaled(), kOutOfRange, status));
  }

  // Whether column c needs no more scaling, given its norm and a survey.
  GPULLS_INLINE Mask<V> settled(int c, V norm2) const {
    return in_range(norm2) | (work.peak[c] == V(0)) | !is_finite(work.peak[c]);
  }

  // The status of right-hand side k as far as the data alone decide it, after a survey.
  GPULLS_INLINE V verdict(int k, Mask<V> finite_matrix, Mask<V> well_scaled) const {
    const Mask<V> finite = finite_matrix & is_finite(work.peak[request.n + k]);
    const V status = select(finite, select(well_scaled, V(kOk), V(kOutOfRange)), V(kNonfinite));
    return select(negative_weight, V(kNegativeWeight), status);
  }
};

}  // namespace gpulls
