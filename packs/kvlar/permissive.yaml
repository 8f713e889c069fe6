name: permissive
description: >-
  Allows everything but a few shell commands that destroy data. It catches accidents, and
  will not stop an agent that tries to get round it.
version: "1.0"
rules:
  - id: deny-destructive-shell
    match_on:
      resources:
        [bash, sh, shell, exec, execute, terminal, run_command, execute_command, shell_exec, start_process]
      parameters:
        command: '(?s)\brm\s(?:(?:[^;&|\n]|\\[\n;&|]|''[^'']*''|"[^"]*")*\s)?(?:-[a-zA-Z]*(?:[rR][a-zA-Z]*f|f[a-zA-Z]*[rR])|(?:-[a-zA-Z]*[rR]|--recursive)(?:[^;&|\n]|\\[\n;&|]|''[^'']*''|"[^"]*")*\s(?:-[a-zA-Z]*f|--force)|(?:-[a-zA-Z]*f|--force)(?:[^;&|\n]|\\[\n;&|]|''[^'']*''|"[^"]*")*\s(?:-[a-zA-Z]*[rR]|--recursive))|\b(?:mkfs|wipefs|shred|shutdown|reboot)\b|\bdd\s.*\bof='
    effect:
      type: deny
      reason: This command destroys data or stops the machine.

  - id: allow-all
    effect: {type: allow}
