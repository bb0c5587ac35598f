# An outdoor robot, from its UWB ranges to four anchors, with the errors of the radios stated.
model: {type: constant_velocity, axes: [x, y], acceleration_noise: 0.5}
initial: {covariance: 1.0}
sensors:
  uwb:
    type: range
    states: [x, y]
    height: 1.0
    anchors:
      3: [2.21, 0.19, 1.79]
      5: [-0.36, -0.46, 1.97]
      9: [0.71, -0.87, 0.61]
      12: [-0.05, 0.87, 0.5]
    noise: {type: student_t, scale: 0.2, dof: 3}
    delay: 0.175     # the ranges are stamped when they reach the computer
    bias: {sd: 0.1}  # each anchor has an antenna delay of its own
