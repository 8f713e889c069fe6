name: slack
description: >-
  For @modelcontextprotocol/server-slack. Reads and reactions run, and messages wait for a person.
version: "1.0"
rules:
  - id: approve-post-message
    match_on:
      resources: [slack_post_message]
    effect:
      type: require_approval
      reason: A new message needs human approval.

  - id: approve-reply-to-thread
    match_on:
      resources: [slack_reply_to_thread]
    effect:
      type: require_approval
      reason: A reply needs human approval.

  - id: allow-add-reaction
    match_on:
      resources: [slack_add_reaction]
    effect: {type: allow}

  - id: allow-list-channels
    match_on:
      resources: [slack_list_channels]
    effect: {type: allow}

  - id: allow-read-history
    match_on:
      resources: [slack_get_channel_history]
    effect: {type: allow}

  - id: allow-read-threads
    match_on:
      resources: [slack_get_thread_replies]
    effect: {type: allow}

  - id: allow-list-users
    match_on:
      resources: [slack_get_users]
    effect: {type: allow}

  - id: allow-user-profile
    match_on:
      resources: [slack_get_user_profile]
    effect: {type: allow}
