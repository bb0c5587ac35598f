# A two-wheeled robot in a square room, from its wheel speeds and from UWB ranges whose offsets it learns.
model:
  type: unicycle
  acceleration_noise: 0.015    # its speed changes by about 0.04 m/s in a step of 0.128 s
  yaw_acceleration_noise: 6.0  # and its yaw rate by about 0.9 rad/s
  position_noise: 1.0e-3       # the wheels slip by about 3 cm in a second
initial:
  covariance: [1, 1, 3.3, 0.1, 1]  # any heading is as likely: the ranges reveal it once the robot moves
sensors:
  uwb:
    type: range
    states: [x, y]
    anchors:
      105: [-0.02, -0.01]
      107: [-0.02, 2.365]
      108: [2.385, 2.36]
      109: [2.385, -0.005]
    noise: {type: student_t, scale: 0.1, dof: 3}
    bias: {sd: 0.15}  # each anchor has an antenna delay of its own
  wheels:
    type: linear
    channels: [left, right]
    columns: [v_a_mps, v_b_mps]
    C:  # speed -+ yaw rate times half of the 0.157 m between the wheels
      - [0, 0, 0, 1, -0.0785]
      - [0, 0, 0, 1, 0.0785]
    noise: {type: student_t, scale: 0.01, dof: 3}
constraints:
  room: {type: box, states: [x, y], lower: [-0.02, -0.01], upper: [2.385, 2.365]}
