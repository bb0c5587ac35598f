"""What the kernels work on. Sizes: n states, m channels, k free directions, p constraint rows.

A step moves the prediction by `root @ z`, so the prior term is |z|^2 and no covariance is ever
inverted. Residuals and their rows are in units of the noise's scale.
"""

from __future__ import annotations

from mmfilter.backend.structs import Codes, Indices, Matrix, Struct, Vector


class Alarm(Struct):
    raised: int
    """Set when a plugin's function raises. No function is called again until Python has seen to it."""


class Scalar(Struct):
    """A plugin's function of two numbers."""

    address: int
    interpreted: int
    alarm: Alarm
    failed: int
    first: float
    second: float
    """The arguments on which it failed."""


class Function(Struct):
    """A plugin's function of arrays, with the buffers that it is called on."""

    address: int
    interpreted: int
    """The address is then a Python callback, which reads the buffers itself."""
    takes_time: int
    inputs: int
    controls: int
    parameter_count: int
    rows: int
    columns: int
    """0 where the result is a vector."""
    state: Vector
    control: Vector
    dt: float
    parameters: Vector
    out: Vector
    alarm: Alarm
    failed: int


class Mapping(Struct):
    """A function and its Jacobian."""

    value: Function
    jacobian: Function
    has_jacobian: int
    states: Indices
    wraps: Indices
    """1 for each output that is an angle."""
    slope: Matrix
    """The Jacobian as last evaluated, over all n states."""


class Motion(Struct):
    linear: int
    terms: int
    transition_terms: Matrix
    """A row for each power of dt, holding a flat matrix. So do the next two."""
    control_terms: Matrix
    noise_terms: Matrix
    mapping: Mapping
    noise_function: Function
    controls: int
    stepwise: int
    dt: float
    """The time step that the four matrices below were last made for."""
    transition: Matrix
    control_gain: Matrix
    noise: Matrix
    noise_root: Matrix
    wraps: Indices


class Law(Struct):
    penalty: Scalar
    weight: Scalar
    scales: Vector
    shapes: Vector
    peaks: Vector
    """Each channel's weight at a residual of zero."""
    least_variance: float
    correlated: int
    correlation: Matrix
    mixture_sizes: Indices
    mixture_variances: Matrix
    mixture_logs: Matrix
    mixture_reaches: Matrix


class Sensor(Struct):
    channels: int
    first_channel: int
    """Its place among the channels of all sensors."""
    linear: int
    matrix: Matrix
    mapping: Mapping
    wraps: Indices
    law: Law
    directions: int
    span: Matrix
    """The combinations of states that a step's objective and constraints can depend on."""


class Constraints(Struct):
    """Each row is g = constant + f_0 + sum of sign * f^2 over its features f = weights . (x - center)."""

    rows: int
    enforced: int
    """`rows`, or 0 while a step goes on without them."""
    owners: Indices
    names: int
    convex: int
    kinds: Indices
    constants: Vector
    starts: Indices
    signs: Vector
    weights: Matrix
    centers: Matrix
    equalities: int
    equality_rows: Matrix
    """Orthonormal."""
    equality_targets: Vector
    lower: Vector
    """Bounds on single states, which the estimate is rounded onto."""
    upper: Vector
    constrained: Indices
    """1 for each state that a row depends on."""
    seeds: Matrix
    # Made anew for each step.
    offsets: Vector
    slopes: Matrix
    """Features are offsets + slopes z."""
    slacks: Vector
    """How far each feature may be off."""
    multipliers: Vector
    conflicting: Indices
    concavities: Vector
    """The largest that each row's concave squares have been since it was last mirrored."""
    # At the point that was checked last.
    values: Vector
    gradients: Matrix
    tolerances: Vector


class LeastDistance(Struct):
    """min |y| subject to normals y <= bounds."""

    normals: Matrix
    bounds: Vector
    lengths: Vector
    signs: Vector
    solution: Vector
    multipliers: Vector
    active_count: int
    active: Indices
    basis: Matrix
    triangle: Matrix
    """Row i holds the i-th active normal's coordinates in the orthonormal `basis`."""
    exchange: Vector


class Point(Struct):
    z: Vector
    residuals: Vector
    weights: Vector
    objective: float


class Problem(Struct):
    """One step's problem, over the channels that are present."""

    size: int
    count: int
    trusting: int
    """While set, the noise counts as Gaussian."""
    started_again: int
    sensor: Sensor
    channels: Indices
    scales: Vector
    shapes: Vector
    whitener: Matrix
    innovations: Vector
    roundings: Vector
    """How much of each residual is rounding error."""
    jacobian: Matrix
    rows: Matrix
    """jacobian @ root."""
    point: Point
    trial: Point
    gradient: Vector
    hessian: Matrix
    factor: Matrix
    step: Vector
    correction: Vector
    best: Vector


class Reading(Struct):
    time: float
    sensor: int
    values: Vector
    has_variances: int
    variances: Vector
    has_matrix: int
    matrix: Matrix


class Header(Struct):
    """The numbers at the start of a record."""

    time: float
    steps: int
    sensor: int
    status: int
    solver: int
    iterations: int
    not_finite: int
    odd_variances: int
    recovered: int
    notable: int
    """Whether any of the above is out of the ordinary, so that Python need look at one number only."""
    log_evidence: float


class Record(Struct):
    """The filter's whole state and the last step's result, as views of one array."""

    header: Header
    mean: Vector
    root: Matrix
    covariance: Matrix
    weights: Vector
    residuals: Vector
    innovations: Vector
    flags: Vector
    control: Vector
    streaks: Vector
    offsets: Vector
    unopposed: Vector
    heard: Vector
    intervals: Vector


class Batch(Struct):
    length: int
    next: int
    restarts: int
    """Each row then has the mean and covariance that stand in it for its prior."""
    times: Vector
    values: Matrix
    has_sensors: int
    sensors: Indices
    has_variances: int
    variances: Matrix
    has_matrices: int
    matrices: Matrix
    has_controls: int
    controls: Matrix
    means: Matrix
    covariances: Matrix
    weights: Matrix
    residuals: Matrix
    codes: Codes
    """Status, solver, iterations and sensor, then a flag for each constraint."""
    not_finite: int
    odd_variances: int
    log_evidence: float


class Chain(Struct):
    """A log as a linear problem in the shifts from a trajectory. A matrix a log row is stored as that many rows."""

    width: int
    """Weighted residuals a row: the channels, and then the constraints' pulls."""
    for_covariance: int
    angles: Indices
    transitions: Matrix
    noise_roots: Matrix
    gaps: Matrix
    """shift[k] = transitions[k] shift[k - 1] + gaps[k] + noise. Row 0 holds the prior."""
    rows: Matrix
    residuals: Matrix
    weights: Matrix
    shifts: Matrix
    covariances: Matrix
    # From the forward pass to the backward one.
    roots: Matrix
    centers: Matrix
    couplings: Matrix
    spreads: Matrix
    # Scratch.
    factor: Matrix
    joint: Matrix
    extra: Matrix
    slope: Vector
    direction: Vector
    later: Vector


class Workspace(Struct):
    states: int
    widest: int
    """The most channels that a sensor has."""
    motion: Motion
    sensor_count: int
    sensors: list[Sensor]
    constraints: Constraints
    alarm: Alarm
    has_curvature: int
    curvature: Scalar
    isotropic: int
    moments: int
    solver: int
    tolerance: float
    max_iterations: int
    patience: int
    reading: Reading
    record: Record
    problem: Problem
    projection: LeastDistance
    batch: Batch
    chain: Chain
    state: Vector
    spreads: Vector
    """The prior deviation of each state, where `measure_spreads` has run."""
    vector: Vector
    matrix: Matrix
    """This and `vector` are scratch: no function expects them to outlast a call to another."""
