# What the tools of @modelcontextprotocol/server-filesystem do, for path policies.
tools:
  - id: read_text_file
    step_type: step.resource
    verb: GET
    properties: &reads
      target.path: {argument: [path, paths, uri]}
      data.classification:
        argument: [path, paths, uri]
        labels:
          - {value: secret, glob: ["*.env", "*secret*", "*/.ssh/*"]}
  - {id: read_file, step_type: step.resource, verb: GET, properties: *reads}
  - {id: read_media_file, step_type: step.resource, verb: GET, properties: *reads}
  - {id: read_multiple_files, step_type: step.resource, verb: GET, properties: *reads}
  - {id: resources/read, step_type: step.resource, verb: GET, properties: *reads}
  # Both could bring a secret out: an edit answers with a diff, and a move gives the file another name.
  - {id: edit_file, step_type: step.resource, verb: PATCH, properties: *reads}
  - id: move_file
    step_type: step.resource
    verb: PATCH
    properties:
      data.classification:
        argument: source
        labels:
          - {value: secret, glob: ["*.env", "*secret*", "*/.ssh", "*/.ssh/*"]}
  - {id: write_file, step_type: step.resource, verb: POST}
  - {id: create_directory, step_type: step.resource, verb: POST}
