# A robot on a lawn, from its odometry and its ranges to four radios.
model:
  type: unicycle
  acceleration_noise: 0.3      # its speed changes by about 0.17 m/s in a step of 0.1 s
  yaw_acceleration_noise: 0.02 # and its yaw rate by about 0.04 rad/s
  position_noise: 0.01         # the wheels slip by about 10 cm in a second
  heading_noise: 1.0e-4        # allow a drift of 4 degrees in a minute
initial:
  covariance: [100, 100, 3.3, 1, 1]  # any heading is as likely: the ranges reveal it once the robot moves
sensors:
  radios:
    type: range
    states: [x, y]
    columns: [anchor, range]
    anchors:
      0: [-33.620537, 26.967797]
      1: [-68.926537, 18.377797]
      5: [1.709463, -5.812203]
      6: [-37.580537, 69.227797]
    noise: {type: student_t, scale: 0.6, dof: 3}
    gain: {sd: 0.1, shared: true}  # the radios turn time into distance by the same wrong factor
  odometry:
    type: direct
    states: [speed, yaw_rate]
    noise: {type: student_t, scale: [0.05, 0.02], dof: 3}
    delay: 0.05  # a row is the mean over the 0.1 s that end at its stamp
