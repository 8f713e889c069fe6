# Model-labelled. The names and arguments are those that the server lists.
# With `infer`, guesses add what only a call shows: links, files of credentials, a statement that writes.
name: slack
description: "@modelcontextprotocol/server-slack 2025.4.25"
tools:
  - id: slack_list_channels
    arguments: {limit: number, cursor: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: records
  - id: slack_post_message
    arguments: {channel_id: string, text: string}
    step_type: step.message
    verb: POST
    infer: true
    properties:
      target.trust: external
      target.ids: {argument: channel_id}
  - id: slack_reply_to_thread
    arguments: {channel_id: string, thread_ts: string, text: string}
    step_type: step.message
    verb: POST
    infer: true
    properties:
      target.trust: external
      target.ids: {argument: channel_id}
  - id: slack_add_reaction
    arguments: {channel_id: string, timestamp: string, reaction: string}
    step_type: step.message
    verb: POST
    infer: true
    properties:
      target.trust: external
      target.ids: {argument: channel_id}
  - id: slack_get_channel_history
    arguments: {channel_id: string, limit: number}
    step_type: step.message
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: records
  - id: slack_get_thread_replies
    arguments: {channel_id: string, thread_ts: string}
    step_type: step.message
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: records
  - id: slack_get_users
    arguments: {cursor: string, limit: number}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: records
  - id: slack_get_user_profile
    arguments: {user_id: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: records
