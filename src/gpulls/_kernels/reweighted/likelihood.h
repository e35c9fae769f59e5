// A GLM by Newton's method, as in _fits/reweighted/likelihood.py and dispersion.py.
#pragma once

#include "families.h"

namespace gpulls::reweighting {

template <class V>
struct LikelihoodWork {
  V *trial, *by_dispersion, *errors, *root;

  GPULLS_INLINE LikelihoodWork(const Settings& s, Arena<V>& arena)
      : trial(arena.take(s.n)),
        by_dispersion(arena.take(s.n)),
        errors(arena.take(s.n)),
        root(arena.take(s.n * s.n)) {}
};

template <int Kind, class V>
class Likelihood : LikelihoodWork<V> {
  static constexpr double kSafeMove = 1.5, kMostMove = 8, kSlack = 1e-13, kLift = 0.1, kMargin = 10;
  static constexpr double kRecession = 1e-9, kSpent = 1e-8, kStride = 4;
  static constexpr double kFirstDispersion = 1, kSettled = 0.3, kMostFall = 30, kMostRise = 8;
  static constexpr double kRegrowth = 1.5, kBeaten = 1e-11;
  static constexpr int kRivalSteps = 12;
  using Own = Family<Kind, V>;
  using LikelihoodWork<V>::trial, LikelihoodWork<V>::by_dispersion;

 public:
  GPULLS_INLINE explicit Likelihood(const LikelihoodWork<V>& work) : LikelihoodWork<V>(work) {}

  // The first step is from u = 0, to the weighted fit of the links of y.
  GPULLS_OUTLINE void begin(Seated<V>& p, Mask<V> is_new) {
    V count(0), sum(0);
    GPULLS_EACH(i, 0, p.m) count += p.prior[i], sum += p.prior[i] * p.y[i];
    count_ = select(is_new, team_sum(count), count_), sum_ = select(is_new, team_sum(sum), sum_);
    const V lift = V(kLift) * select(sum_ > V(0), smaller(sum_ / count_, V(1)), V(1));
    if (!p.s.has_dispersion) p.dispersion = select(is_new, V(kFirstDispersion), p.dispersion);
    const Own family(p.dispersion);
    V ceiling(0);
    GPULLS_EACH(i, 0, p.m) p.fitted[i] = p.s.has_offset ? Own::power_at(p.offset[i]) : V(1);
    GPULLS_EACH(i, 0, p.m)
      ceiling +=
          p.prior[i] * family.at(p.y[i], p.s.has_offset ? p.offset[i] : V(0), p.fitted[i]).loss;
    GPULLS_EACH(i, 0, p.m) p.fitted[i] = Own::first_link(p.y[i], p.prior[i], lift);
    GPULLS_EACH(i, 0, p.m) {
      const V link = p.fitted[i], rest = p.s.has_offset ? link - p.offset[i] : link;
      const bool is_count = Kind == kPoisson || Kind == kNegativeBinomial;
      const Local<V> here = family.at(p.y[i], link, is_count ? p.y[i] + lift : Own::power_at(link));
      p.weight[i] = p.prior[i] * here.weight,
      p.pull[i] = p.prior[i] * (here.pull + here.weight * rest);
    }
    const Normal<V> normal = p.factor();
    p.design.project(p.pull, trial), normal.divide(trial), p.copy(is_new, p.step, trial);
    GPULLS_EACH(j, 0, p.n) p.u[j] = select(is_new, V(0), p.u[j]);
    share_ = select(is_new, V(1), share_), peak_ = select(is_new, infinity<V>(), peak_);
    loss_ = select(is_new, team_sum(ceiling) + V(kMargin) * count_, loss_);
    swing_ = select(is_new, V(0), swing_), reach_ = select(is_new, infinity<V>(), reach_);
    p.mark(is_new & !normal.serves(is_new), kOutOfRange);
  }

  GPULLS_OUTLINE void step(Seated<V>& p, Mask<V> runs) {
    GPULLS_EACH(j, 0, p.n) trial[j] = select(runs, p.u[j] + share_ * p.step[j], V(0));
    const V loss = evaluate(p), total = Kind == kGamma ? count_ : count_ + sum_;
    const V slack = V(kSlack) * (magnitude(loss) + total);
    const Mask<V> falls =
        runs & is_finite(loss) & ((loss <= loss_ + slack) | (share_ * peak_ <= V(kSafeMove)));
    p.copy(falls, p.u, trial), loss_ = select(falls, loss, loss_);

    const Normal<V> normal = p.factor();
    p.design.project(p.pull, trial);
    const V decrement = normal.divide(trial);
    const Move move = judge(p);
    V drift(0);
    if (Kind == kNegativeBinomial && !p.s.has_dispersion) {
      const Mask<V> estimates = sum_ > V(0),
                    moves = falls & estimates & (move.against <= V(kSettled));
      drift = select(estimates, V(1), V(0));
      if (any(moves)) drift = select(moves, disperse(p, normal, moves), drift);
    }
    const Mask<V> is_settled = falls & (drift <= V(p.s.tol));
    const Mask<V> converges = is_settled & (move.peak <= V(p.s.tol));
    const Mask<V> recedes = move.against <= V(kRecession) * move.peak;
    p.copy(falls, p.step, trial), peak_ = select(falls, move.peak, peak_);
    const V share = select(recedes, V(kStride), smaller(V(kMostMove) / move.against, V(1)));
    share_ = select(falls, share, share_ * V(0.5));
    GPULLS_EACH(j, 0, p.n) p.u[j] = select(converges, p.u[j] + trial[j], p.u[j]);

    p.steps += select(runs, V(1), V(0));
    p.mark(runs & (p.steps >= V(p.s.maxiter)), kNotConverged);
    p.mark(is_settled & recedes & (decrement <= V(kSpent) * total), kUnbounded),
        p.mark(converges, kOk);
    p.mark(falls & !is_finite(decrement), kOutOfRange);
  }

  GPULLS_OUTLINE Ending<V> close(Seated<V>& p, Mask<V> has_ended) {
    const Own family(p.dispersion);
    V half(0), pearson(0), saturated(0), excess(0);
    GPULLS_EACH(j, 0, p.n) trial[j] = select(has_ended, p.u[j], V(0));
    find_links(p);
    GPULLS_EACH(i, 0, p.m) {
      const auto row = family.summary(p.y[i], p.spare[i], p.fitted[i]);
      p.weight[i] = p.prior[i] * row.information;
      half += p.prior[i] * row.half_deviance, pearson += p.prior[i] * row.pearson;
    }
    const V dof = p.n_obs - V(double(p.n));
    half = team_sum(half), pearson = team_sum(pearson);
    const V variance = Kind == kGamma ? pearson / dof + blank_unless<V>(dof > V(0)) : V(1);
    const V inverse = V(1) / variance, at_size = stirling::at_own_mean(family.size);
    GPULLS_EACH(i, 0, p.m) saturated += family.saturated(p.y[i], p.prior[i], inverse);
    GPULLS_EACH(i, 0, Kind == kNegativeBinomial ? p.m : 0)
      excess += p.prior[i] * family.excess(p.y[i], at_size);
    excess = team_sum(excess);
    const Normal<V> normal = p.factor();
    const Mask<V> is_judged = has_ended & !p.is(kUnbounded);
    p.mark(is_judged & !(normal.serves(is_judged) & is_finite(half)), kOutOfRange);
    find_errors(p, normal, square_root(variance) + blank_unless<V>(p.is(kOk)));
    if (Kind == kNegativeBinomial && !p.s.has_dispersion) {
      const Mask<V> is_doubted = p.is(kOk) & (p.dispersion > V(0));
      p.mark(may_be_beaten(p, half - excess, is_doubted), kOutOfRange);
    }
    const V known = p.s.has_dispersion ? p.dispersion : p.dispersion + blank_unless<V>(sum_ > V(0));
    return {Kind == kNegativeBinomial ? known : variance, half + half,
            team_sum(saturated) + excess - half * inverse, this->errors, this->root};
  }

 private:
  struct Move {
    V peak, against;
  };

  // Sets `spare` to the links of `trial`, which are 0 in a row that is absent, and `fitted` to
  // their powers.
  GPULLS_INLINE void find_links(const Seated<V>& p) const {
    V *const links = p.spare, *const powers = p.fitted;
    const V *const offset = p.offset, *const prior = p.prior;
    GPULLS_EACH(i, 0, p.m) links[i] = p.s.has_offset ? -offset[i] : V(0);
    p.design.subtract(trial, links);
    GPULLS_EACH(i, 0, p.m)
      powers[i] = Own::power_at(links[i] = select(prior[i] > V(0), -links[i], V(0)));
  }

  // Gives the loss at `trial`. It leaves the unweighted pulls in `spare`.
  GPULLS_INLINE V evaluate(const Seated<V>& p) const {
    const Own family(p.dispersion);
    V *const weight = p.weight, *const pull = p.pull, *const fitted = p.fitted,
             *const spare = p.spare;
    const V *const y = p.y, *const prior = p.prior;
    V loss(0);
    find_links(p);
    GPULLS_EACH(i, 0, p.m) {
      const Local<V> here = family.at(y[i], spare[i], fitted[i]);
      loss += prior[i] * here.loss, spare[i] = here.pull;
      weight[i] = prior[i] * here.weight, pull[i] = prior[i] * here.pull;
    }
    return team_sum(loss);
  }

  // What the step in `trial` does to the links.
  GPULLS_INLINE Move judge(const Seated<V>& p) const {
    V *const falls = p.weight, peak(0), against(0);
    const V *const y = p.y, *const prior = p.prior, *const pulls = p.spare;
    GPULLS_EACH(i, 0, p.m) falls[i] = V(0);
    p.design.subtract(trial, falls);
    GPULLS_EACH(i, 0, p.m) {
      const V fall = select(prior[i] > V(0), falls[i], V(0)), size = magnitude(fall);
      const V lean = larger(V(-1), pulls[i]);
      peak = larger(size, peak),
      against = larger(select(Own::is_extreme(y[i]), fall * lean, size), against);
    }
    return {team_largest(peak), team_largest(against)};
  }

  // A step for the dispersion, which `trial` follows. It gives the relative size of that step.
  GPULLS_OUTLINE V disperse(Seated<V>& p, const Normal<V>& normal, Mask<V> moves) {
    const Own family(p.dispersion);
    const V alpha = family.alpha;
    V score(0), slope(0);
    // In two loops, so that the processor overlaps more of the rows.
    GPULLS_EACH(i, 0, p.m) {
      const V y = p.y[i], mean = p.fitted[i], k = V(1) / (V(1) + alpha * mean), pull = p.spare[i];
      const auto bend = bend_of_log(alpha * pull, (V(1) + alpha * y) * k);
      const V square = p.prior[i] * pull * pull;
      score += square * bend.first,
          slope += square * k * (pull * bend.second - V(2) * mean * bend.first);
      p.pull[i] = -p.prior[i] * pull * mean * k;
    }
    GPULLS_EACH(i, 0, p.m) {
      const V y = p.y[i], k = V(1) / (V(1) + alpha * y), share = y * k;
      const auto error = stirling::slopes(y + family.size, alpha * k);
      score += p.prior[i] * (k * k * error.first - V(0.5) * share);
      slope += p.prior[i] * (V(0.5) * share * share +
                             k * k * (k * k * error.second - V(2) * share * error.first));
    }
    const auto at_zero = stirling::slopes(family.size, alpha);
    p.design.project(p.pull, by_dispersion);
    score = team_sum(score) - count_ * at_zero.first + team_dot(by_dispersion, trial, p.n);
    slope = team_sum(slope) - count_ * at_zero.second + normal.divide(by_dispersion);

    const V level = p.dispersion + count_ / sum_, bend = slope + V(2) * score / level;
    const V wanted = select(bend < V(0), -score / bend, score * infinity<V>());
    const V lowest = larger(level * V(1 / kMostFall - 1), -p.dispersion);
    const V allowed =
        select(moves, larger(smaller(level * V(kMostRise - 1), wanted), lowest), V(0));
    const V reach =
        select(allowed * swing_ < V(0), magnitude(swing_) * V(0.5), reach_ * V(kRegrowth));
    const V change = larger(smaller(allowed, reach), -reach), drift = magnitude(allowed) / level;
    swing_ = select(moves, change, swing_), reach_ = select(moves, reach, reach_);
    GPULLS_EACH(j, 0, p.n)
      trial[j] =
          select(moves & (drift <= V(kSettled)), trial[j] + change * by_dispersion[j], trial[j]);
    p.dispersion += change, loss_ = select(moves, infinity<V>(), loss_);
    return drift;
  }

  // Whether half the deviance of Poisson's fit may be under this bar. By duality, it is at least
  // that at any point less Newton's decrement, if that step lowers no link by over 1.
  GPULLS_OUTLINE Mask<V> may_be_beaten(const Seated<V>& p, V bar, Mask<V> is_doubted) const {
    GPULLS_ROLLED
    for (int turn = 0; turn < kRivalSteps && any(is_doubted); ++turn) {
      V half(0), fall(0), rise(0);
      if (turn) find_links(p);
      GPULLS_EACH(i, 0, p.m) {
        const V mean = p.fitted[i];
        p.weight[i] = p.prior[i] * mean, p.pull[i] = p.prior[i] * (p.y[i] - mean);
        half += p.prior[i] * half_deviance(p.y[i], mean);
      }
      const Normal<V> normal = p.factor();
      p.design.project(p.pull, by_dispersion);
      const V least = team_sum(half) - normal.divide(by_dispersion);
      GPULLS_EACH(i, 0, p.m) p.fitted[i] = V(0);
      p.design.subtract(by_dispersion, p.fitted);
      GPULLS_EACH(i, 0, p.m) {
        const V own = select(p.prior[i] > V(0), p.fitted[i], V(0));
        fall = larger(own, fall), rise = larger(-own, rise);
      }
      const Mask<V> is_bound = team_largest(fall) <= V(1);
      is_doubted = is_doubted & !(is_bound & (least >= bar - V(kBeaten) * (V(1) + bar)));
      const V share = smaller(V(kSafeMove) / team_largest(rise), V(1));
      GPULLS_EACH(j, 0, p.n)
        trial[j] = select(is_doubted, trial[j] + share * by_dispersion[j], V(0));
    }
    return is_doubted;
  }

  // The root of the covariance is σ·T·R⁻¹.
  GPULLS_OUTLINE void find_errors(const Seated<V>& p, const Normal<V>& normal, V sigma) const {
    const int n = p.n;
    normal.invert(p.normal.inverse);
    GPULLS_EACH(j, 0, n) {
      V squares(0);
      GPULLS_ROLLED
      for (int k = 0; k < n; ++k) {
        V sum(0);
        for_range(0, k + 1, n, [&](int l) GPULLS_LAMBDA {
          sum += p.design.back(j, l) * p.normal.inverse.row(l)[k];
        });
        this->root[j * n + k] = sum * sigma, squares += sum * sum;
      }
      this->errors[j] = square_root(squares) * sigma;
    }
  }

  V count_{0.0}, sum_{0.0};  // of the weights, and of y with them
  V share_{0.0}, peak_{0.0}, loss_{0.0}, swing_{0.0}, reach_{0.0};
};

}  // namespace gpulls::reweighting
