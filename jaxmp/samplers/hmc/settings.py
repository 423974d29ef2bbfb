"""The numbers of HMC's warm-up, each with its source or its reason.

A key's chain depends on them, so a stored run resumes as it would have gone on only while they
stay as they are. Times are fractions of the warm-up.
"""

from typing import NamedTuple


class Settings(NamedTuple):
    # The step size, by Robbins and Monro's steps on the mean of min(1, exp(−energy error)).
    fixed_length_rate: float = 0.8  # Stan's default
    target_rate: float = 0.9  # at 0.8, a chain sticks where a posterior narrows
    unstable_rate: float = -2.0  # reported for a trajectory that blew up, to make those rare
    step_gain: float = 0.4  # a step that swings low makes for long trajectories
    first_gain: float = 2.0  # a step that is never accepted shrinks fivefold a turn
    gain_decay: tuple[float, float] = (10, 0.6)  # turns, and a power in (½, 1) as averaging needs
    jitter: float = 0.25  # a step is scaled by a uniform number to this power, for tight spots
    averaged_from: float = 0.83  # just after the last preconditioner (Polyak and Juditsky 1992)

    # The length. In a Gaussian direction of unit width, a jump of this mean time does most for
    # the slower of a coordinate and its square. A time of π/2 would be an independent draw.
    best_time: float = 1.4
    length_gain: float = 0.1  # it follows its statistic over about ten steps
    most_steps_at_first: int = 8  # a better preconditioner will soon spare a long trajectory
    most_steps: int = 1024  # as in Stan, whose trees have a depth of 10
    points_a_window: int = 5  # each window holds a fifth of a trajectory, which a jump forgoes

    # A diagonal preconditioner is fitted in windows that about double, as in Stan.
    window_edges: tuple[float, ...] = (0.05, 0.1, 0.175, 0.3, 0.5, 0.8)
    probes: tuple[float, ...] = (0.05, 0.175, 0.5)  # every other edge: a probe costs about 10 d
    shortest_probed: int = 50  # steps of warm-up, in fewer of which the probes would be most of it

    # A low-rank one is fitted to the later half of the draws so far. Early fits come often, as
    # in nutpie, since gradients make a few draws worth fitting.
    refits: tuple[float, ...] = (
        *(0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.135),
        *(0.175, 0.23, 0.3, 0.4, 0.5, 0.65, 0.8),
    )
    fewest_draws: int = 4  # that differ, for any fit
    draws_a_direction: int = 3  # with fewer, the fit of a direction is mostly noise
    worth_scaling: float = 0.7  # scales must cut the misfit to this share, or the prior's stay
    rank_numbers: int = 2**14  # in the directions, which then add microseconds to a gradient
    dense_numbers: int = 2**20  # the same for adapt="dense"
    history_numbers: int = 2**18  # in the kept draws, which a fit reads dozens of times
    history_rows: tuple[int, int] = (40, 400)  # the most suits the full rank in 100 dimensions

    # adapt="nonlinear" fits a transport map to the same draws, of all chains.
    own_fits: tuple[float, ...] = (0.0, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1)  # a chain's scales
    joint_fits: tuple[float, ...] = (0.135, 0.175, 0.23, 0.3, 0.4, 0.5, 0.65, 0.8)
    pooled_numbers: int = 2**19  # in the kept draws of all chains
    pooled_rows: tuple[int, int] = (160, 512)  # three and ten for each weight of a coordinate
    num_drivers: int = 8  # the means and scales of a few levels
    driver_numbers: int = 2**17  # drivers × dimension: a large field can afford only a few
    held_out: tuple[float, float] = (0.6, 0.7)  # of the time so far: a fifth of the later half
    worth_bending: float = 0.8  # the map must cut the misfit there to this share
    map_turns: int = 12  # twice what a funnel's regressions take to settle
    ridge: float = 10.0  # a weight is halved at three standard errors: most of them are idle
    outlier: float = 2.3  # mean errors, at which a point counts half: Cauchy's weights
    least_square: float = 0.1  # added to v² and g², whose ratio is noise where both are near 0
    refinements: int = 2  # each under a new Gaussian. A third gains under 10%
    descents: int = 20  # steps in each, about as many as still gain on held-out draws
    descent_memory: int = 5  # pairs of L-BFGS: more gained nothing
    collinear: float = 4.0  # the mean variance inflation that calls for them: widths halved
    most_refined: int = 256  # dimensions: it inverts a matrix of that size
    most_turned: int = 1024  # dimensions: a turn is a dense matrix, and takes 2 d gradients
    short_trajectory: float = 4.0  # gradients: a Gaussian's in 100 dimensions. It grows as d^¼
    long_trajectory: float = 10.0  # gradients, twice a Gaussian's, from which a turn may pay
    turn_reach: float = 0.1  # deviations of a driver, over which the Hessian's change is linear
    turn_probes: int = 4  # random vectors, which tell the size of a matrix to within a third
    precedence: float = 0.1  # of each driver over the next, for the strongest may near 0
    least_effect: float = 0.1  # of the strongest driver's, for a coordinate to be left unturned
    least_curvature: float = 0.01  # in a coordinate's own deviations: ten times as wide
    least_step: float = 0.2  # after a fit, in units of the narrowest direction
    # Of trajectories, may blow up: a tenth of the share at which a run warns. Tuning shortens the
    # step at once, but a frozen chain stays in a tight spot, and blows up again and again.
    rare: float = 0.001
    # A chain is lost if its log mass is this far below the best's, plus so much times √d. One
    # point's log mass has a deviation of about 1.3 √d.
    negligible: tuple[float, float] = (10, 5)


WARMUP = Settings()
