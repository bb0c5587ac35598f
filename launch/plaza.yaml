# Replays the ranges and odometry of a real robot on a lawn.
# docs/benchmarks/recordings.md says where the data comes from.
launch:
  - arg: {name: data, default: $(env MMFILTER_DATA), description: The folder that holds plaza/.}
  - arg: {name: config, default: $(dirname)/plaza_odometry.yaml, description: The estimator file.}
  - arg: {name: solver, default: auto, description: "ipopt, native or auto."}
  - arg: {name: rate, default: 0, description: "1 is real time, and 0 full speed."}
  - arg: {name: out, default: out, description: The folder for the results.}

  - node:
      type: player
      params:
        log: [$(var data)/plaza/ranges.csv, $(var data)/plaza/odometry.csv]
        config: $(var config)
        rate: $(var rate)
  - node:
      type: estimator
      name: tracker
      params: {config: $(var config), solver: $(var solver)}
  - node:
      type: recorder
      params: {output: $(var out)/plaza.csv, overwrite: true}
