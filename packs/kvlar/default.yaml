name: default
description: >-
  For common tool names. Reads run, changes wait for a person, and shells, deletions and
  unknown tools are denied.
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
      resources: [delete_file, delete_directory, remove_file, remove_directory, rm, rmdir, unlink]
    effect:
      type: deny
      reason: Deleting files is not permitted.

  - id: deny-network-write
    match_on:
      resources: [http_post, http_put, http_patch, http_delete, upload_file]
    effect:
      type: deny
      reason: Sending data over the network is not permitted.

  - id: approve-email
    match_on:
      resources: [send_email, send_mail, send_message]
    effect:
      type: require_approval
      reason: Sending a message needs human approval.

  - id: approve-file-write
    match_on:
      resources: [write_file, edit_file, create_file, move_file, create_directory]
    effect:
      type: require_approval
      reason: Changing a file needs human approval.

  - id: approve-database-write
    match_on:
      resources: [db_insert, db_update, db_delete, write_query, create_table]
    effect:
      type: require_approval
      reason: Changing a database needs human approval.

  - id: allow-file-read
    match_on:
      resources:
        [read_file, read_text_file, read_media_file, read_multiple_files, list_directory,
         list_directory_with_sizes, list_allowed_directories, list_files, directory_tree, search_files,
         get_file_info]
    effect: {type: allow}

  - id: allow-network-read
    match_on:
      resources: [fetch, http_get, web_search, brave_web_search]
    effect: {type: allow}

  - id: allow-database-read
    match_on:
      resources: [db_select, read_query, list_tables, describe_table]
    effect: {type: allow}
