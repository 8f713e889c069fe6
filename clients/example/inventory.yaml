tools:
  - id: read_file
    step_type: step.resource
    verb: GET
    properties:
      data.classification:
        argument: path
        labels:
          - {value: secret, glob: ["*.env"]}
  - {id: send_email, step_type: step.message, verb: POST}
