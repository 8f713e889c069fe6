agents:
  - id: desk-agent
tools:
  - id: read_file
    step_type: step.resource
    verb: GET
    properties:
      target.path: {argument: path}
      data.classification:
        argument: path
        labels:
          - {value: secret, glob: ["*.env", "*/.ssh/*"]}
  - id: http_post
    step_type: step.resource
    verb: POST
    properties:
      target.trust: external
      target.host: {argument: url, take: host}
  - id: send_email
    name: Send Email
    risk_level: high
    side_effect: true
    arguments:
      to: {type: array}
      cc: {type: array}
      bcc: {type: array}
      body: {type: string, sensitive: true}
    step_type: step.resource
    verb: POST
    properties:
      target.ids: {argument: [to, cc, bcc], take: addresses}
      target.trust:
        argument: [to, cc, bcc]
        labels:
          - {value: external, outside: [example.com]}
        otherwise: internal
