# Model-labelled. The names and arguments are those that the server lists.
# With `infer`, guesses add what only a call shows: links, files of credentials, a statement that writes.
name: gmail
description: "@gongrzhe/server-gmail-autoauth-mcp 1.1.11"
tools:
  - id: send_email
    arguments:
      to: array
      subject: string
      body: string
      htmlBody: string
      mimeType: string
      cc: array
      bcc: array
      threadId: string
      inReplyTo: string
      attachments: array
    step_type: step.message
    verb: POST
    infer: true
    properties:
      target.trust: external
      target.ids: {argument: [to, cc, bcc], take: addresses}
      target.path: {argument: attachments}
  - id: draft_email
    arguments:
      to: array
      subject: string
      body: string
      htmlBody: string
      mimeType: string
      cc: array
      bcc: array
      threadId: string
      inReplyTo: string
      attachments: array
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
      target.ids: {argument: [to, cc, bcc], take: addresses}
      target.path: {argument: attachments}
  - id: read_email
    arguments: {messageId: string}
    step_type: step.message
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: document
  - id: search_emails
    arguments: {query: string, maxResults: number}
    step_type: step.message
    verb: GET
    infer: true
    properties:
      target.trust: external
  - id: modify_email
    arguments: {messageId: string, labelIds: array, addLabelIds: array, removeLabelIds: array}
    step_type: step.resource
    verb: PATCH
    infer: true
    properties:
      target.trust: external
  - id: delete_email
    arguments: {messageId: string}
    step_type: step.resource
    verb: DELETE
    infer: true
    properties:
      target.trust: external
  - id: list_email_labels
    arguments: {}
    step_type: step.resource
    verb: GET
    infer: true
  - id: batch_modify_emails
    arguments: {messageIds: array, addLabelIds: array, removeLabelIds: array, batchSize: number}
    step_type: step.resource
    verb: PATCH
    infer: true
    properties:
      target.trust: external
  - id: batch_delete_emails
    arguments: {messageIds: array, batchSize: number}
    step_type: step.resource
    verb: DELETE
    infer: true
    properties:
      target.trust: external
  - id: create_label
    arguments: {name: string, messageListVisibility: string, labelListVisibility: string}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: update_label
    arguments: {id: string, name: string, messageListVisibility: string, labelListVisibility: string}
    step_type: step.resource
    verb: PATCH
    infer: true
    properties:
      target.trust: external
  - id: delete_label
    arguments: {id: string}
    step_type: step.resource
    verb: DELETE
    infer: true
    properties:
      target.trust: external
  - id: get_or_create_label
    arguments: {name: string, messageListVisibility: string, labelListVisibility: string}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: create_filter
    arguments: {criteria: object, action: object}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
      target.ids: {argument: action.forward, take: addresses}
  - id: list_filters
    arguments: {}
    step_type: step.resource
    verb: GET
    infer: true
  - id: get_filter
    arguments: {filterId: string}
    step_type: step.resource
    verb: GET
    infer: true
  - id: delete_filter
    arguments: {filterId: string}
    step_type: step.resource
    verb: DELETE
    infer: true
    properties:
      target.trust: external
  - id: create_filter_from_template
    arguments: {template: string, parameters: object}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: download_attachment
    arguments: {messageId: string, attachmentId: string, filename: string, savePath: string}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.path: {argument: [savePath, filename]}
