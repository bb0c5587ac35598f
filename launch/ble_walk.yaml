# A person who walks indoors, from fixes that were computed from Bluetooth signal strengths.
model: {type: constant_velocity, axes: [x, y], acceleration_noise: 0.1}
sensors:
  ble:
    type: direct
    states: [x, y]
    noise: {type: student_t, scale: 1.3, dof: 3}
    bias: {sd: 1, correlation_time: 10}  # the radio map errs alike over the few metres that are walked in that time
