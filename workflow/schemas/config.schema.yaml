$schema: https://json-schema.org/draft/2020-12/schema
description: The workflow's configuration. Each study file follows study.schema.json.
type: object
required: [studies]
properties:
  studies:
    description: The study files to run, relative to the working directory.
    type: array
    minItems: 1
    items: {type: string}
  results:
    description: The folder that gets one folder of results a study.
    type: string
    default: results
  reports:
    description: The folder that gets the reports and their index.
    type: string
    default: reports
  replicates:
    description: The replicates of every scenario, in place of the study files' own, for a quick trial.
    type: integer
    minimum: 1
  force:
    description: Replace files that countlab did not write, or wrote for another study.
    type: boolean
    default: false
  job_seconds:
    description: About how much work to pack into one job. By default 15 to 120, to keep every core busy.
    type: number
    exclusiveMinimum: 0
