# A car in a city, from GNSS positions in metres east and north, with a covariance that can be planned on.
model: {type: constant_velocity, axes: [x, y], acceleration_noise: 1.0}
initial: {covariance: 10}
sensors:
  gps:
    type: direct
    states: [x, y]
    columns: [east_m, north_m]
    noise: {type: student_t, scale: 3, dof: 3, joint: true}  # a reflection spoils the whole fix, not one axis
    bias: {sd: 4, correlation_time: 120}                     # the same satellites and buildings stay in view for minutes
