// curve_fit for a traced model: it seats a series in each lane, and makes passes until all have
// ended.
#pragma once

#include "answers.h"

namespace gpulls {
namespace curves {

template <class Group, class Call, int Known>
class Fitter {
  using V = typename Group::N;
  static constexpr int kMost = Order<Known>::kMost;

 public:
  template <class Work>
  GPULLS_INLINE Fitter(Group& group, const Call& call, const Work& work)
      : group_(group),
        call_(call),
        settings_(work.settings),
        n{int(settings_.n)},
        s(*reinterpret_cast<Course<V, kMost>*>(work.course)),
        model_(work.model),
        series_(work.series),
        fits_{n, s, series_.loss, settings_.bounded != 0, V(settings_.tol), V(settings_.maxiter)} {}

  GPULLS_INLINE void run() {
    V* const numbers = reinterpret_cast<V*>(&s);
    GPULLS_ROLLED
    for (int i = 0; !kOnGpu && i < int(sizeof s / sizeof(V)); ++i) numbers[i] = V(0);
    model_.prepare(call_), series_.prepare();
    s.phase = V(kEnded);
    GPULLS_ROLLED
    for (;;) {
      if (const Mask<V> is_free = s.phase == V(kEnded); any_lane(is_free)) {
        for (int lane = 0; lane < Group::L; ++lane) {
          if (holds_in(is_free, lane)) refill(lane);
        }
        if (!any_lane(s.phase > V(kIdle))) return;
        welcome();
      }
      forget(), pass(), forget();
      decide();
      group_.stay_responsive(series_.m);
    }
  }

 private:
  // With the next try of its series, or else with the next series that can be fitted.
  GPULLS_INLINE void refill(int lane) {
    in_lane(s.phase, lane) = kSeated;
    GPULLS_ROLLED
    while (!tries_[lane].done) {
      if (!group_.take(lane)) return void(in_lane(s.phase, lane) = kIdle);
      const Status status = seat(lane);
      if (status == kOk) break;
      write_failure(group_, call_, lane, n, settings_.has_reach, status);
    }
    const double* const p0 = group_.entries(call_.p0, lane);
    const double* const starts = group_.entries(call_.starts, lane);
    GPULLS_FOR_KEPT(j) {
      const double own = starts[call_.starts.at(tries_[lane].done, j)];  // NaN where p0 holds
      in_lane(s.start[j], lane) = own == own ? own : p0[call_.p0.at(j)];
    }
  }

  GPULLS_INLINE Status seat(int lane) {
    const Survey found = series_.seat(group_, call_, lane);
    *group_.entries(call_.n_obs, lane) = Index(found.n_obs);
    if (found.status != kOk && found.status != kInfeasible) return found.status;
    const double* const p0 = group_.entries(call_.p0, lane);
    const double* const lowers = group_.entries(call_.lower, lane);
    const double* const uppers = group_.entries(call_.upper, lane);
    bool is_broken = false, is_feasible = found.status == kOk;
    double dof = found.n_obs;
    GPULLS_FOR_KEPT(j) {
      const double lower = in_lane(s.lower[j], lane) = lowers[call_.lower.at(j)];
      const double upper = in_lane(s.upper[j], lane) = uppers[call_.upper.at(j)];
      is_broken |= !is_finite(p0[call_.p0.at(j)]) || lower != lower || upper != upper;
      is_feasible &= lower < upper || (lower == upper && is_finite(lower));
      dof -= lower < upper;
    }
    if (is_broken || !is_feasible) return is_broken ? kNonfinite : kInfeasible;
    if (series_.loss == kHuber && series_.is_tied(found.n_obs)) return kOutOfRange;
    in_lane(s.n_obs, lane) = found.n_obs, in_lane(s.dof, lane) = dof;
    in_lane(s.total, lane) = found.total;
    model_.seat(group_, call_, lane);
    return kOk;
  }

  GPULLS_INLINE void welcome() {
    const Mask<V> is_new = s.phase == V(kSeated);
    GPULLS_FOR_KEPT(j) s.start[j] = fits_.clipped(j, s.start[j]);
    fits_.copy(is_new, s.trial, s.start), fits_.go(is_new, kStarting);
    const V size = series_.loss == kHuber
                       ? middle_of(series_, s.n_obs, is_new) * square_root(s.n_obs)
                       : square_root(s.total);
    set(is_new, s.size, size), set(is_new, s.column, V(0));
    set(is_new, s.steps, V(0)), set(is_new, s.restarts, V(0)), set(is_new, s.stage, V(0));
    set(is_new, s.gauge.scale, V(1)), set(is_new, s.gauge.far, V(1));
    if (series_.loss == kCounts) {
      set(is_new, s.least_mean, V(1e-2) * select(s.total > V(0), s.total / s.n_obs, V(1)));
    }
    fits_.may_scale = fits_.may_scale | is_new;
    fits_.by_qr = fits_.by_qr & !is_new, fits_.was_kicked = fits_.was_kicked & !is_new;
  }

  // A fit for which the normal equations turn out not to serve makes its pass again, by QR.
  GPULLS_INLINE void pass() {
    fits_.purpose = s.phase;
    const Mask<V> is_scaling = (s.phase >= V(kGauging)) & (s.phase <= V(kJoined));
    const Mask<V> solves = !(fits_.is(kIdle) | fits_.is(kTesting) | fits_.is(kJoined) |
                             fits_.is(kRevived) | fits_.is(kProbing));
    Weighing<V> how{s.gauge, s.gauge, s.least_mean, s.stage == V(2), is_scaling};
    model_.move_to(s.trial);
    if (series_.loss == kHuber) {
      how.is_plain = is_scaling | fits_.is(kClosing);
      how.gauge = robust_gauge(model_, series_, n, s.n_obs, s.gauge.scale, solves);
    }
    fits_.here.linearise(model_, series_, how, s.dof, fits_.by_qr & solves);
    const Mask<V> needs_qr = fits_.here.is_finite & !fits_.here.is_certified;
    set(solves & needs_qr & !fits_.by_qr, fits_.purpose, V(kIdle));
    flag(solves, fits_.by_qr, needs_qr);
  }

  GPULLS_INLINE void decide() {
    if (any_lane((fits_.purpose >= V(kGauging)) & (fits_.purpose <= V(kJoined))))
      bring_to_scale(fits_);
    if (any_lane(fits_.is(kProbing))) probe(fits_);
    if (fits_.is_bounded && any_lane(fits_.is(kRevived))) revive(fits_);
    Mask<V> is_bent;
    const Mask<V> moves = weigh_step(fits_, is_bent), starts = begin(fits_);
    const Mask<V> arrives = moves | starts | fits_.is(kReturning), closes = fits_.is(kClosing);
    arrive(fits_, arrives | closes);
    Proposal<V, Known> step(fits_.here, s.proposal);
    forget();
    propose(fits_, step, arrives, is_bent);
    forget();
    Verdict<V> verdict = judge(fits_, step, arrives);
    verdict.runs_away = follow_trail(fits_, step.pivot, arrives) & !verdict.has_ended;
    const Mask<V> ends =
        verdict.has_ended | verdict.runs_away | (arrives & (s.steps >= fits_.maxiter));
    advance(fits_, step, arrives & !ends, verdict.starts_over);
    if (!any_lane(ends | closes | (s.phase == V(kEnded)))) return;

    GPULLS_FOR(j) {
      const Mask<V> is_pressed = step.is_pressed(j, s.x[j], fits_.lower(j), fits_.upper(j));
      set(ends, s.target[j], select(is_pressed, V(1), V(0)));
    }
    const V fall = select(verdict.takes_last_step, smaller(step.predicted, s.loss), V(0));
    fits_.copy(verdict.takes_last_step, s.x, step.x), s.loss -= fall;
    set(ends | closes, s.rss, fits_.here.sums.rss - fall);
    // A pass for the errors has the loss of least squares.
    if (series_.loss == kHuber) set(closes, s.loss, fits_.here.sums.former_loss);
    forget();
    Inverse<V, Known> inverse(n);
    inverse.find(fits_, ends | closes);
    conclude(inverse, survey(fits_, inverse, verdict, ends), closes);
    const V sigma = sigma_of(fits_, series_.m);
    forget();
    retire(inverse, sigma);
  }

  // For the fits that are at a minimum: a last pass for Huber's errors, or a lower least mean.
  GPULLS_INLINE void conclude(const Inverse<V, Known>& inverse, Mask<V> is_clear, Mask<V> closes) {
    fits_.copy(is_clear, s.trial, s.x), fits_.end(is_clear | closes, kOk);
    if (series_.loss == kHuber) fits_.go(is_clear, kClosing);
    if (series_.loss == kCounts) {
      const Mask<V> lowers =
          (is_clear | closes) & (s.stage < V(2)) & (fits_.here.sums.least < s.least_mean);
      set(lowers, s.least_mean, s.least_mean * select(s.stage == V(0), V(1e-3), V(1e-4)));
      set(lowers, s.stage, s.stage + V(1)), fits_.go(lowers, kStarting);
    }
    fits_.leave(closes & (inverse.has_flat | inverse.is_entangled | !fits_.here.is_finite));
  }

  GPULLS_INLINE void retire(const Inverse<V, Known>& inverse, V sigma) {
    const Mask<V> has_ended = s.phase == V(kEnded);
    if (!any_lane(has_ended)) return;
    Answers<V, Known> answers(fits_, inverse, sigma, settings_.absolute);
    for (int lane = 0; lane < Group::L; ++lane) {
      if (!holds_in(has_ended, lane)) continue;
      Tries& tries = tries_[lane];
      const bool is_robust = series_.loss == kHuber;
      if (settings_.tries == 1 || tries.add(int(in_lane(s.status, lane)), in_lane(s.loss, lane),
                                            in_lane(s.gauge.scale, lane), is_robust)) {
        answers.write(group_, call_, lane, settings_.has_reach);
      }
      if (tries.done < settings_.tries) continue;
      if (tries.is_in_doubt()) *group_.entries(call_.status, lane) = kOutOfRange;
      tries.done = 0;
    }
  }

  Group& group_;
  const Call& call_;
  const declared::curve_fit::Settings settings_;
  const Order<Known> n;
  Course<V, kMost>& s;
  Model<V> model_;
  Observed<V> series_;
  Fits<V, Known> fits_;
  Tries tries_[Group::L] = {};
};

}  // namespace curves

namespace kernels {

struct curve_fit : declared::curve_fit {
  static constexpr bool kRefills = true;
  // The CPU has code of its own for each n from 2 to this. Each takes seconds to compile.
#if defined(__SSE2__) && !defined(__AVX2__)
  static constexpr int kMostKnown = 1;
#else
  static constexpr int kMostKnown = 6;
#endif

  template <class V>
  struct Work {
    Settings settings;
    V* course;
    curves::Model<V> model;
    curves::Observed<V> series;

    GPULLS_INLINE Work(const Settings& s, Plan plan, Arena<V>& arena)
        : settings(s),
          course(arena.take(course_size(kOnGpu ? s.n : curves::kMostParameters))),
          model(s, plan, arena),
          series(s, plan, arena) {}
  };

  GPULLS_INLINE static Plan plan(const Settings& s) { return curves::block_plan(s); }

  // Of ten passes.
  GPULLS_INLINE static double cost(const Settings& s) {
    return 10 * double(s.tries) * (500 + double(s.m) * double(s.words + s.n * s.n) / 2);
  }

  template <class Group, class V>
  GPULLS_INLINE static void run(Group& group, const Call<double>& call, const Work<V>& work) {
#ifdef __CUDACC__
    fit<GPULLS_MODEL_PARAMETERS>(group, call, work);
#else
    with_constant<kMostKnown + 1>(int(call.settings.n), [&](auto n) GPULLS_LAMBDA {
      constexpr int kOrder = decltype(n)::value;
      fit<kOrder == 1 || (kOrder > kMostKnown) ? 0 : kOrder>(group, call, work);
    });
#endif
  }

 private:
  GPULLS_INLINE static Index course_size(Index n) {
    constexpr Index kOne = sizeof(curves::Course<double, 1>),
                    kTwo = sizeof(curves::Course<double, 2>);
    return (kOne + (n - 1) * (kTwo - kOne)) / Index(sizeof(double));
  }

  template <int Known, class Group, class V>
  GPULLS_FLAT static void fit(Group& group, const Call<double>& call, const Work<V>& work) {
    curves::Fitter<Group, Call<double>, Known>(group, call, work).run();
  }
};

}  // namespace kernels
}  // namespace gpulls
