# Every key of an estimator file, of a sensor, and of a sensor's `ros` section.
version: 1
model: {type: unicycle, acceleration_noise: 0.1, yaw_acceleration_noise: 0.1, position_noise: 0.01, heading_noise: 0.001}
initial: {mean: {heading: 0.5}, covariance: [25, 25, 0.1, 1, 1]}
sensors:
  gps:
    type: geodetic
    states: [x, y]
    columns: [lat, lon]
    sd_columns: [accuracy]
    topic: /fixes
    timeout: 5
    ros: {topic: /fix, type: NavSatFix}
    noise: {type: student_t, scale: 0.5, dof: 4}
  uwb:
    type: range
    states: [x, y]
    anchors: {a: [-20, 0, 2], b: [30, 40, 2]}
    height: 1
    id_column: anchor
    value_column: metres
    variance_columns: variance
    noise: {type: student_t, scale: 0.1}
  wheels:
    type: linear
    C: [[0, 0, 0, 1, 0]]
    channels: [speed]
    C_columns: [c0, c1, c2, c3, c4]
    ros:
      topic: /odom
      type: Odometry
      fields: [body_vx]
      mounting: {xyz: [0.1, 0, 0], rpy: [0, 0, 0]}
      use_covariance: false
    noise: {type: huber, scale: 0.05, threshold: 2}
constraints:
  yard: {type: box, states: [x, y], lower: -100, upper: [100, null]}
  pond: {type: keep_out, states: [x, y], center: [5, -10], radius: 4}
surrogate: log
covariance: moments
solver: auto
tolerance: 1e-8
max_iterations: 200
history: 2
max_gap: 30
recovery: {enabled: true, patience: 20}
