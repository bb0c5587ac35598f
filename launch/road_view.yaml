# Shows a simulated vehicle on the circular road in Rerun. It needs the viewer extra; docs/guides/live-view.md has more.
launch:
  - arg: {name: steps, default: 157, description: "Measurements, one a second; 157 make a lap."}
  - arg: {name: seed, default: 0, description: Of the simulated noise.}
  - arg: {name: rate, default: 10, description: "1 is real time, and 0 full speed."}
  - arg: {name: save, default: null, description: "An .rrd file to write, in place of opening a window."}

  - node:
      type: simulator
      name: vehicle
      params: {steps: $(var steps), seed: $(var seed), rate: $(var rate)}
  - node:
      type: estimator
      name: tracker
      params: {config: $(dirname)/road.yaml}
  - node:
      type: viewer
      params: {config: $(dirname)/road.yaml, save: $(var save)}
