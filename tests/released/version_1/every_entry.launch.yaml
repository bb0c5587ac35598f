# Every key of a launch file's entries, and every substitution.
launch:
  - arg: {name: steps, default: $(env MMFILTER_NO_SUCH_VARIABLE 5), description: How many., if: true, unless: false}
  - group:
      namespace: front
      remap: [{from: /truth, to: /true_state}]
      children:
        - node: {type: simulator, name: vehicle, params: {steps: $(var steps)}, required: true}
        - node:
            type: estimator
            namespace: inner
            remap: [{from: /sensors/gps, to: /front/sensors/gps}]
            respawn: true
            respawn_delay: 0.5
            params: {config: $(dirname)/estimator.yaml}
  - include:
      file: included.launch.yaml
      namespace: rear
      remap: [{from: /estimate, to: track}]
      arg: [{name: solver, value: native}]
