# Runs live in ROS 2: the sensors' topics in, and /odometry/filtered out. docs/reference/ros.md explains it.
launch:
  - arg: {name: config, default: $(dirname)/husky_robot.yaml, description: The estimator file.}
  - arg: {name: publish_tf, default: false, description: Also send the transform from map to base_link.}

  - node: {type: ros2_input, params: {config: $(var config)}}
  - node: {type: estimator, name: tracker, respawn: true, params: {config: $(var config)}}
  - node: {type: ros2_output, params: {config: $(var config), publish_tf: $(var publish_tf)}}
