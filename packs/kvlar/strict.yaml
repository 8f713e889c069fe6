name: strict
description: >-
  Only local reads run unattended. Changes and network requests wait for a person, and
  everything else is denied.
version: "1.0"
rules:
  - id: deny-shell
    match_on:
      resources:
        [bash, sh, shell, exec, execute, terminal, run_command, execute_command, shell_exec, start_process]
    effect:
      type: deny
      reason: Running shell commands is not permitted.

  - id: deny-file-delete
    match_on:
      resources: ['delete_*', 'remove_*', 'drop_*', rm, rmdir, unlink]
    effect:
      type: deny
      reason: Deleting is not permitted.

  - id: approve-all-writes
    match_on:
      resources:
        ['write_*', 'edit_*', 'create_*', 'update_*', 'move_*', 'send_*', db_insert, db_update, http_post,
         http_put, http_patch]
    effect:
      type: require_approval
      reason: Every change needs human approval.

  - id: approve-network-read
    match_on:
      resources: [fetch, http_get, web_search, brave_web_search]
    effect:
      type: require_approval
      reason: A network request needs human approval.

  - id: allow-reads
    match_on:
      resources:
        [read_file, read_text_file, read_media_file, read_multiple_files, list_directory,
         list_directory_with_sizes, list_allowed_directories, list_files, directory_tree, search_files,
         get_file_info]
    effect: {type: allow}
