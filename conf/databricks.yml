# A Databricks bundle with one wheel task. From this folder:
#   databricks bundle deploy --var volume=/Volumes/main/default/choicerank
#   databricks bundle run choicerank
bundle:
  name: choicerank

sync:
  paths:
    - ..

variables:
  volume:
    description: A volume with edges/ and vertices/ in it, which also takes the result
    default: /Volumes/main/default/choicerank

artifacts:
  wheel:
    type: whl
    path: ..
    build: python3 -m build --wheel

resources:
  jobs:
    choicerank:
      name: choicerank
      max_concurrent_runs: 1
      tasks:
        - task_key: fit
          environment_key: choicerank
          max_retries: 1
          python_wheel_task:
            package_name: choicerank_spark
            entry_point: task
            named_parameters:
              command: fit
              edges: ${var.volume}/edges
              vertices: ${var.volume}/vertices
              output: ${var.volume}/result
              overwrite: "true"
              count-interval: "0.9"
              report: "true"
      # Serverless compute. docs/cluster.md says what changes for a cluster with GraphFrames.
      environments:
        - environment_key: choicerank
          spec:
            environment_version: "4"
            dependencies:
              - ../dist/*.whl

targets:
  dev:
    default: true
    mode: development
