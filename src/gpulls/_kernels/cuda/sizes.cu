// Asks any kernel for its plan, its work space and its cost, so that layouts.py can choose the
// constants to compile it with. One thread does it.

namespace gpulls {

struct Answer {
  Index rows, depth, wide, size, cost;
};

struct Question {
  Answer* answer;
  int kernel, complex;
  int has_plan;  // or else the kernel makes its own
  Plan plan;
  Index settings[64];
};

template <class K>
GPULLS_INLINE Answer answer_to(const Question& question) {
  typename K::Settings settings;
  static_assert(sizeof settings <= sizeof question.settings);
  memcpy(&settings, question.settings, sizeof settings);
  const Plan plan = question.has_plan ? question.plan : K::plan(settings);
  Index size = work_size<K, float64>(settings, plan);
  if constexpr (K::template kTakes<complex128>) {
    if (question.complex) size = work_size<K, complex128>(settings, plan);
  }
  return {plan.rows, plan.depth, plan.wide, size, Index(smaller(K::cost(settings), 1e18))};
}

}  // namespace gpulls

extern "C" __global__ void gpulls_sizes(const gpulls::Question question) {
  using namespace gpulls;
  int number = 0;
#define GPULLS_ANSWER(name) \
  if (question.kernel == number++) *question.answer = answer_to<kernels::name>(question);
  if (threadIdx.x == 0) {
    GPULLS_EACH_KERNEL(GPULLS_ANSWER)
  }
}
