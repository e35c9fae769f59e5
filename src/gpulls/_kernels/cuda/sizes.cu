// Asks the kernel GPULLS_KERNEL for its plan and its work space, so that the launcher can choose a
// team and the constants to compile it with. One thread does it.

struct Question {
  gpulls::Index* answer;
  gpulls::Index room;  // in real numbers
  gpulls::kernels::GPULLS_KERNEL::Settings settings;
};

extern "C" __global__ void gpulls_sizes(const Question question) {
  using namespace gpulls;
  using K = kernels::GPULLS_KERNEL;
  if (threadIdx.x > 0) return;
  const Plan plan = plan_within<K, GPULLS_TYPE>(question.settings, question.room);
  Index* answer = question.answer;
  answer[0] = plan.rows, answer[1] = plan.depth, answer[2] = plan.wide;
  answer[3] = work_size<K, GPULLS_TYPE>(question.settings, plan);
}
