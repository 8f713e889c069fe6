name: filesystem
description: >-
  For @modelcontextprotocol/server-filesystem. Reads run, writes wait for a person, and
  moves and deletions are denied.
version: "1.0"
rules:
  # The reference server cannot delete; some of its forks can.
  - id: deny-delete
    match_on:
      resources: [delete_file, delete_directory]
    effect:
      type: deny
      reason: File and directory deletion is blocked.

  - id: deny-move
    match_on:
      resources: [move_file]
    effect:
      type: deny
      reason: File moves are blocked, because a move removes the original.

  - id: approve-write
    match_on:
      resources: [write_file]
    effect:
      type: require_approval
      reason: Writing a file needs human approval.

  - id: approve-edit
    match_on:
      resources: [edit_file]
    effect:
      type: require_approval
      reason: Editing a file needs human approval.

  - id: approve-mkdir
    match_on:
      resources: [create_directory]
    effect:
      type: require_approval
      reason: Making a directory needs human approval.

  - id: allow-reads
    match_on:
      resources: [read_file, read_text_file, read_media_file, read_multiple_files]
    effect: {type: allow}

  - id: allow-list
    match_on:
      resources: [list_directory, list_directory_with_sizes, list_allowed_directories]
    effect: {type: allow}

  - id: allow-browse
    match_on:
      resources: [directory_tree, search_files, get_file_info]
    effect: {type: allow}
