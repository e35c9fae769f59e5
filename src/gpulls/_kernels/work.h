// What a kernel is asked, and the work space of one problem.
#pragma once

#include "matrix.h"

namespace gpulls {

// Rounding errors grow with the number of folds into one triangle, but only with the logarithm of
// the number of triangles that are merged pairwise.
enum { kFoldsPerTriangle = 8 };

// What the work space holds: a block of [A | B] and a stack of triangles; all of [A | B],
// transposed, and one triangle; a block of b alone and R; all of [A | B]; or what whittaker.h or
// kalman.h lays out.
enum class Form { kTall, kWide, kFactored, kWhole, kWhittaker, kKalman };

struct Request {
  Index m;
  int n, k;        // columns of A, and right-hand sides that share it; or states and observations
  int block_rows;  // rows read at a time; all of them for kWide and kWhole
  int depth;       // of the stack of triangles: at least 2 to merge or to add a ridge
  bool weighted, omit_nan, penalised;
  bool by_svd, nonnegative;
  bool adjoint;  // whether to apply Qᵀ, not Q
  // The fields of Tolerances in _core/rank.py.
  double noise, rcond, rank_tolerance, gram_tolerance;
};

template <class V>
struct Work {
  Form form;
  Block<V> block;                      // rows of [A | B]; for a wide problem, its transpose
  Triangle<V> triangle;                // the bottom of a stack of them
  V* weight;                           // by row of the block
  V *norm2, *peak, *scale, *exponent;  // by column, and then one for the weights
  V* status;                           // by right-hand side
  V *reciprocal, *noise, *x, *y;
  V* spare;    // for an SVD, an active set or a sweep
  Index size;  // in units of V

  // Lays the arrays out from `space`, which may be null to learn the size.
  GPULLS_INLINE Work(const Request& request, Form form, V* space) : form(form), size(0) {
    auto take = [&](Index count) {
      size += count;
      return space ? space + (size - count) : space;
    };
    const int width = request.n + request.k;
    if (form >= Form::kWhittaker) {
      const int n = request.n, p = request.k, side = p + 2 * n;
      block.stride = request.block_rows | 1;
      block.data = take(form == Form::kKalman ? 0 : Index(block.stride) * 2 * width);
      weight = take(request.block_rows);
      spare = take(form == Form::kKalman
                       ? side * (side + 1) + n * (5 * n + 3) + p * (width + 1) + 2 * larger(n, p)
                       : (n + 2) * (n + 5) + n);
      return;
    }
    const int order = form == Form::kWide ? int(request.m) : request.n;
    triangle = {nullptr, order, form == Form::kTall ? width : order};
    // An odd stride keeps the columns out of each other's cache sets and memory banks.
    const bool whole = form == Form::kWhole;
    const int height = whole ? request.block_rows : larger(request.block_rows, request.n);
    const int columns = whole ? width + request.by_svd * request.n : triangle.width;
    block.stride = (form == Form::kWide ? width : height) | 1;
    block.data = take(form == Form::kFactored ? 0 : Index(block.stride) * columns);
    weight = take(request.block_rows);
    norm2 = take(width + 1);
    peak = take(width + 1);
    scale = take(width + 1);
    exponent = take(width + 1);
    status = take(request.k);
    reciprocal = take(order);
    noise = take(order);
    x = take(request.n);
    y = take(order);
    triangle.data = take(Index(request.depth) * triangle.size());
    spare = take(request.by_svd ? Index(order) * (whole ? 2 * request.n + 1 : request.n) : 0);
    if (request.nonnegative) spare = take(Index(order | 1) * (request.n + 1) + 3 * request.n);
  }

  // The block as rows of [A | B].
  GPULLS_INLINE Strided<V> rows() const {
    if (form == Form::kWide) return {block.data, block.stride, 1};
    return {block.data, 1, block.stride};
  }
};

}  // namespace gpulls
