model: {type: constant_velocity, axes: [x, y], acceleration_noise: 0.1}
initial: {mean: [0, 100, 4, 0], covariance: 1.0}
sensors:
  gps: {type: direct, states: [x, y], noise: {type: student_t, scale: 0.4, dof: 3}}
