# Release 0.1.0 wrote tracker.ckpt and bus.rec with this. Later releases must open them as they are.
launch:
  - node: {type: simulator, params: {steps: 5, rate: 0}}
  - node: {type: estimator, name: tracker, params: {config: estimator.yaml, checkpoint: tracker.ckpt}}
  - node: {type: recorder, params: {output: bus.rec, topics: [/sensors/gps, /estimate]}}
