// The design of the problem in each lane, as a basis Q in which the steps are found: x = T·u.
//
// A design that all share comes as its basis. Any other is turned into one where it lies, by
// Cholesky QR. Each row of Q is then as exact as that of A, and the normal equations of a step have
// only the condition of its weights.
#pragma once

#include "../dense/cholesky.h"
#include "../dense/shared.h"
#include "../dense/triangular.h"

namespace gpulls::reweighting {

using Settings = declared::reweighted::Settings;

template <class V>
class Design {
  static constexpr int kPanel = Traits<V>::panel;

 public:
  const int m, n;
  const bool is_shared;

  GPULLS_INLINE Design(const Settings& s, Arena<V>& arena)
      : m(int(s.m)),
        n(int(s.n)),
        is_shared(s.has_q),
        has_products_(s.has_products),
        basis_{nullptr, s.m, n, int(s.w)},
        products_{nullptr, s.m, n * (n + 1) / 2, int(s.v)},
        own_{arena.take(is_shared ? 0 : (s.m | 1) * (n + kPanel)), m | 1},
        inverse_{arena.take(is_shared ? 0 : products_.columns), n, n},
        sizes_(arena.take(is_shared ? 0 : n)),
        lost_(arena.take(has_products_ ? products_.columns : n)),
        panel_(arena.take(is_shared && !has_products_ ? kRunningSumRows * basis_.kPanel : 0)) {}

  template <class Group, class Call>
  GPULLS_INLINE void prepare(const Group&, const Call& call) {
    basis_.data = static_cast<const double*>(call.q.data);
    products_.data = static_cast<const double*>(call.products.data);
    back_ = static_cast<const double*>(call.back.data);
  }

  // Any column that `a` lacks is of ones, and comes first.
  template <class Group, class Call>
  GPULLS_INLINE void seat(const Group& group, const Call& call, int lane, int first, int end,
                          int given) const {
    const double* const a = group.entries(call.a, lane);
    GPULLS_ROLLED
    for (int i = first + team_rank(); i < end; i += team_size()) {
      if (given < n) in_lane(own_.data[i], lane) = 1;
      GPULLS_INNER
      for (int j = 0; j < given; ++j)
        in_lane(own_.column(n - given + j)[i], lane) = a[call.a.at(i, j)];
    }
  }

  // Calls body(entry) for a row that is the lane's own.
  template <class Body>
  GPULLS_INLINE void each_in_row(int i, Body body) const {
    GPULLS_INNER
    for (int j = 0; !is_shared && j < n; ++j) body(own_.column(j)[i]);
  }

  GPULLS_INLINE double entry(int i, int j, int lane) const {
    return is_shared ? *basis_.at(i, j) : in_lane(own_.column(j)[i], lane);
  }

  // v −= Q·u
  GPULLS_OUTLINE void subtract(const V* u, V* v) const {
    if (is_shared) return basis_.subtract(0, m, u, v, NoPause{});
    each_tile<kPanel>(0, m, [&](int top, auto size) GPULLS_LAMBDA {
      constexpr int R = decltype(size)::value;
      V rest[R];
      GPULLS_UNROLL
      for (int i = 0; i < R; ++i) rest[i] = v[top + i];
      GPULLS_INNER
      for (int j = 0; j < n; ++j) {
        GPULLS_UNROLL
        for (int i = 0; i < R; ++i) subtract_product(rest[i], own_.column(j)[top + i], u[j]);
      }
      GPULLS_UNROLL
      for (int i = 0; i < R; ++i) v[top + i] = rest[i];
    });
  }

  // c = Qᵀ·v
  GPULLS_OUTLINE void project(const V* v, V* c) const {
    if (is_shared) return project_shared(basis_, v, c);
    GPULLS_ROLLED
    for (int j = 0; j < n; ++j) store(c[j], team_dot(own_.column(j), v, m));
  }

  // Qᵀ·diag(weight)·Q
  GPULLS_OUTLINE void form(const V* weight, Triangle<V> gram) const {
    if (has_products_) return project_shared(products_, weight, gram.data);
    if (!is_shared) return form_own(weight, gram);
    gram.clear();
    GPULLS_ROLLED
    for (int i = 0; i < m; i += kRunningSumRows) {
      basis_.add_gram(i, smaller(kRunningSumRows, m - i), weight + i, gram, panel_);
    }
  }

  // Turns A into Q = A·R⁻¹ in these lanes. `spare` is work space.
  GPULLS_OUTLINE void orthogonalise(Mask<V> where, const Triangular<V>& r,
                                    Triangle<V> spare) const {
    r.invert(spare);
    GPULLS_EACH(e, 0, int(spare.size()))
      inverse_.data[e] = select(where, spare.data[e], inverse_.data[e]);
    GPULLS_EACH(j, 0, n) {
      V size(0);
      for_range(0, j + 1, n, [&](int i) GPULLS_LAMBDA { size += magnitude(r.r.row(i)[j]); });
      sizes_[j] = select(where, size, sizes_[j]);
    }
    GPULLS_EACH(i, 0, m) {
      GPULLS_ROLLED
      for (int j = n - 1; j >= 0; --j) {
        V sum(0);
        for_range(0, j + 1, n,
                  [&](int l) GPULLS_LAMBDA { sum += own_.column(l)[i] * spare.row(l)[j]; });
        own_.column(j)[i] = select(where, sum, own_.column(j)[i]);
      }
    }
  }

  // An entry of T.
  GPULLS_INLINE V back(int j, int l) const {
    return is_shared ? V(back_[j * n + l]) : l < j ? V(0) : inverse_.row(j)[l];
  }

  // Σ |x_j|·‖column j‖, for the columns as they were factored, and weights that have a mean of 1.
  GPULLS_INLINE V terms(const V* u) const {
    return sum_of(V(0), n, [&](int j) GPULLS_LAMBDA {
      V sum(0);
      for_range(0, n, n, [&](int l) GPULLS_LAMBDA { sum += back(j + n * is_shared, l) * u[l]; });
      return is_shared ? magnitude(sum) : magnitude(sum) * sizes_[j];
    });
  }

 private:
  GPULLS_INLINE void project_shared(const SharedMatrix<V>& matrix, const V* v, V* c) const {
    GPULLS_EACH(j, 0, matrix.columns) c[j] = lost_[j] = V(0);
    matrix.project(0, m, v, c, lost_, NoPause{});
  }

  // A panel of weighted columns lies after those of Q.
  GPULLS_INLINE void form_own(const V* weight, Triangle<V> gram) const {
    const Share rows(m);
    for_tiles<kPanel>(0, n, [&](int top, auto height) GPULLS_LAMBDA {
      constexpr int P = decltype(height)::value;
      GPULLS_EACH(i, 0, m) {
        GPULLS_UNROLL
        for (int p = 0; p < P; ++p) own_.column(n + p)[i] = own_.column(top + p)[i] * weight[i];
      }
      for_tiles<Traits<V>::tile>(top, n, [&](int left, auto length) GPULLS_LAMBDA {
        constexpr int C = decltype(length)::value;
        V sum[P][C];
        long_inner_products(Block<V>{own_.data + rows.first, own_.stride}, rows.count, n, left,
                            sum);
        GPULLS_UNROLL
        for (int e = 0; e < P * C; ++e) {
          const int i = top + e / C, j = left + e % C;
          if (i <= j) store(gram.row(i)[j], team_sum(sum[e / C][e % C]));
        }
      });
    });
  }

  const bool has_products_;
  SharedMatrix<V> basis_, products_;
  const double* back_ = nullptr;  // T, and then T for the columns as they were factored, at norm 1
  const Block<V> own_;
  const Triangle<V> inverse_;
  V *const sizes_, *const lost_, *const panel_;
};

template <class V>
struct NormalWork {
  Triangle<V> gram, inverse;
  V *diagonal, *reciprocal, *spare;

  GPULLS_INLINE NormalWork(int n, Arena<V>& arena)
      : gram{nullptr, n, n},
        inverse(gram),
        diagonal(arena.take(n)),
        reciprocal(arena.take(n)),
        spare(arena.take(n)) {
    gram.data = arena.take(gram.size()), inverse.data = arena.take(gram.size());
  }
};

// The normal equations for some weights, factored.
template <class V>
struct Normal : Triangular<V> {
  const NormalWork<V>& work;

  GPULLS_INLINE Normal(const Design<V>& design, const NormalWork<V>& work, const V* weight)
      : Triangular<V>(factored(design, work, weight), work.reciprocal), work(work) {}

  // z = (QᵀW·Q)⁻¹·z. It gives the product of z before and after.
  GPULLS_OUTLINE V divide(V* z) const {
    this->solve_adjoint(z);
    const V product = team_sum_squares(z, this->r.n);
    if (Alone alone{}) this->solve(z);
    return product;
  }

  // Of the eigenvalues.
  GPULLS_INLINE V mean() const {
    const int n = this->r.n;
    return sum_of(V(0), n, [&](int j) GPULLS_LAMBDA { return work.diagonal[j]; }) / V(double(n));
  }

  // Whether they lose at most half the digits of a step, and of a covariance. It spoils `mean`.
  GPULLS_OUTLINE Mask<V> serves(Mask<V> wanted) const {
    const V usual = mean();
    GPULLS_EACH(j, 0, this->r.n) work.diagonal[j] = usual;
    return has_rank(1e-4, wanted);
  }

  // Whether the columns are independent but for this share of the norm of each.
  GPULLS_OUTLINE Mask<V> has_rank(double share, Mask<V> wanted) const {
    const int n = this->r.n;
    const V strays = sum_of(V(0), n, [&](int j) GPULLS_LAMBDA {
      return select(in_range(work.diagonal[j]), V(0), V(1));
    });
    GPULLS_EACH(j, 0, n) work.diagonal[j] = square_root(work.diagonal[j]) * V(share);
    return (strays == V(0)) & this->certify(work.diagonal, wanted, work.spare);
  }

 private:
  GPULLS_OUTLINE static Triangle<V> factored(const Design<V>& design, const NormalWork<V>& work,
                                             const V* weight) {
    design.form(weight, work.gram);
    GPULLS_EACH(j, 0, design.n) work.diagonal[j] = work.gram.row(j)[j];
    Cholesky::factor(work.gram);
    return work.gram;
  }
};

}  // namespace gpulls::reweighting
