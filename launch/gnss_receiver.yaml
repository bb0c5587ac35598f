# A car in a city, from a consumer receiver's latitude and longitude. x is east and y north of the first fix.
# The receiver has filtered its fixes already. They scatter little, and nearly all of their error persists.
model: {type: constant_velocity, axes: [x, y], acceleration_noise: 8}
sensors:
  gps:
    type: geodetic
    states: [x, y]
    columns: [lat, lon]
    noise: {type: student_t, scale: 0.5, dof: 3, joint: true}
    bias: {sd: 4, correlation_time: 120}
