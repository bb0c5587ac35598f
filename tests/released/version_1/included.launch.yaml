launch:
  - arg: {name: solver}
  - node: {type: estimator, params: {config: $(dirname)/estimator.yaml, solver: $(var solver)}}
