// What a kernel is asked, and the work space of one problem.
#pragma once

#include "matrix.h"

namespace gpulls {

// Rounding errors grow with the number of folds into one triangle, but only with the logarithm of
// the number of triangles that are merged pairwise.
constexpr int kFoldsPerTriangle = 8;

struct Request {
  Index m;
  int n, k;        // columns of A, and right-hand sides that share it
  int block_rows;  // rows read at a time; all of them for a wide problem
  bool weighted, omit_nan, penalised;
  // The fields of Tolerances in _core/rank.py.
  double rank_tolerance, gram_tolerance, rcond;
};

template <class V>
struct Work {
  Block<V> block;                      // rows of [A | B]; for a wide problem, its transpose
  Triangle<V> triangle;                // the bottom of a stack of them
  V* weight;                           // by row of the block
  V *norm2, *peak, *scale, *exponent;  // by column, and then one for the weights
  V* status;                           // by right-hand side
  V *reciprocal, *noise, *x, *y;
  Index size;  // in units of V

  // Lays the arrays out from `space`, which may be null to learn the size.
  GPULLS_INLINE Work(const Request& request, bool wide, V* space) : size(0) {
    auto take = [&](Index count) {
      size += count;
      return space ? space + (size - count) : space;
    };
    const int width = request.n + request.k;
    const int order = wide ? int(request.m) : request.n;
    triangle = {nullptr, order, wide ? order : width};
    // An odd stride keeps the columns out of each other's cache sets.
    block.stride = (wide ? width : larger(request.block_rows, request.n)) | 1;
    block.data = take(Index(block.stride) * triangle.width);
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
    int depth = wide ? 1 : 2;
    for (Index rows = Index(request.block_rows) * kFoldsPerTriangle; rows < request.m; rows *= 2) {
      ++depth;
    }
    triangle.data = take(Index(depth) * triangle.size());
  }
};

}  // namespace gpulls
