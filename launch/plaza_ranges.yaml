# A robot on a lawn, from its ranges to four radios alone.
model: {type: constant_velocity, axes: [x, y], acceleration_noise: 0.3}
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
