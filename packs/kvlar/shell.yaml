name: shell
description: >-
  For servers that run the argument `command` in a shell. Plain uses of a few reading commands
  run, commands that destroy or escalate are denied, and the rest waits for a person.
version: "1.0"
rules:
  - id: deny-rm-rf
    match_on:
      resources: &shells [bash, sh, shell, exec, execute, run_command, execute_command, shell_exec]
      parameters:
        command: '\brm\s(?:(?:[^;&|\n]|\\[\n;&|]|''[^'']*''|"[^"]*")*\s)?(?:-[a-zA-Z]*(?:[rR][a-zA-Z]*f|f[a-zA-Z]*[rR])|(?:-[a-zA-Z]*[rR]|--recursive)(?:[^;&|\n]|\\[\n;&|]|''[^'']*''|"[^"]*")*\s(?:-[a-zA-Z]*f|--force)|(?:-[a-zA-Z]*f|--force)(?:[^;&|\n]|\\[\n;&|]|''[^'']*''|"[^"]*")*\s(?:-[a-zA-Z]*[rR]|--recursive))'
    effect:
      type: deny
      reason: Recursive forced deletion cannot be undone.

  - id: deny-rm-force
    match_on:
      resources: *shells
      parameters:
        command: '\brm\s(?:(?:[^;&|\n]|\\[\n;&|]|''[^'']*''|"[^"]*")*\s)?(?:-[a-zA-Z]*f|--force)'
    effect:
      type: deny
      reason: Forced file deletion cannot be undone.

  - id: deny-mkfs
    match_on:
      resources: *shells
      parameters:
        command: '\b(?:mkfs|wipefs)\b'
    effect:
      type: deny
      reason: Filesystem formatting erases a disk.

  - id: deny-dd
    match_on:
      resources: *shells
      parameters:
        command: '(?s)\bdd\s.*\b(?:if|of)='
    effect:
      type: deny
      reason: Raw disk operations can erase a disk.

  - id: deny-chmod-777
    match_on:
      resources: *shells
      parameters:
        command: '(?s)\bchmod\s(?:.*\s)?(?:[0-7]?[0-7]{2}[2367]\b|[ug]*[ao][ugo]*[+=][rx]*w)'
    effect:
      type: deny
      reason: Files may not be made world-writable.

  - id: deny-recursive-ownership
    match_on:
      resources: *shells
      parameters:
        command: '(?s)\bch(?:mod|own|grp)\s(?:.*\s)?(?:-[a-z]*R|--recursive)'
    effect:
      type: deny
      reason: Owners and modes may not be changed for a whole tree.

  - id: deny-sudo
    match_on:
      resources: *shells
      parameters:
        command: '(?:^|[\s;&|(`/])(?:sudo|doas|pkexec)(?:$|[\s;&|)`])'
    effect:
      type: deny
      reason: Privilege escalation is denied.

  - id: deny-su
    match_on:
      resources: *shells
      parameters:
        command: '(?:^|[\s;&|(`/])(?:su)(?:$|[\s;&|)`])'
    effect:
      type: deny
      reason: User switching is denied.

  - id: deny-pipe-to-bash-spaced
    match_on:
      resources: *shells
      parameters:
        command: '\|\s+(?:\S*/)?bash\b'
    effect:
      type: deny
      reason: Piping output to bash runs code that nobody has read.

  - id: deny-pipe-to-bash-nospace
    match_on:
      resources: *shells
      parameters:
        command: '\|(?:\S*/)?bash\b'
    effect:
      type: deny
      reason: Piping output to bash runs code that nobody has read.

  - id: deny-pipe-to-sh-spaced
    match_on:
      resources: *shells
      parameters:
        command: '\|\s+(?:\S*/)?(?:da|k|z)?sh\b'
    effect:
      type: deny
      reason: Piping output to sh runs code that nobody has read.

  - id: deny-pipe-to-sh-nospace
    match_on:
      resources: *shells
      parameters:
        command: '\|(?:\S*/)?(?:da|k|z)?sh\b'
    effect:
      type: deny
      reason: Piping output to sh runs code that nobody has read.

  - id: deny-shutdown
    match_on:
      resources: *shells
      parameters:
        command: '(?:^|[\s;&|(`/])(?:shutdown|poweroff|halt)(?:$|[\s;&|)`])'
    effect:
      type: deny
      reason: System shutdown is denied.

  - id: deny-reboot
    match_on:
      resources: *shells
      parameters:
        command: '(?:^|[\s;&|(`/])(?:reboot)(?:$|[\s;&|)`])'
    effect:
      type: deny
      reason: System reboot is denied.

  - id: approve-pip-install
    match_on:
      resources: *shells
      parameters:
        command: '\bpip[0-9.]*\s+install\b'
    effect:
      type: require_approval
      reason: Python package installation needs human approval.

  - id: approve-npm-install
    match_on:
      resources: *shells
      parameters:
        command: '\b(?:npm|pnpm|yarn)\s+(?:install|add|ci|i)\b'
    effect:
      type: require_approval
      reason: Node.js package installation needs human approval.

  - id: approve-apt-install
    match_on:
      resources: *shells
      parameters:
        command: '\b(?:apt|apt-get|dnf|yum)\s+install\b'
    effect:
      type: require_approval
      reason: System package installation needs human approval.

  - id: approve-brew-install
    match_on:
      resources: *shells
      parameters:
        command: '\bbrew\s+install\b'
    effect:
      type: require_approval
      reason: Installing with Homebrew needs human approval.

  - id: approve-cargo-install
    match_on:
      resources: *shells
      parameters:
        command: '\bcargo\s+install\b'
    effect:
      type: require_approval
      reason: Installing a Rust crate needs human approval.

  - id: approve-mv
    match_on:
      resources: *shells
      parameters:
        command: '(?:^|[\s;&|(`/])(?:mv)(?:$|[\s;&|)`])'
    effect:
      type: require_approval
      reason: File move/rename needs human approval.

  - id: approve-cp
    match_on:
      resources: *shells
      parameters:
        command: '(?:^|[\s;&|(`/])(?:cp)(?:$|[\s;&|)`])'
    effect:
      type: require_approval
      reason: File copy needs human approval.

  - id: approve-mkdir
    match_on:
      resources: *shells
      parameters:
        command: '(?:^|[\s;&|(`/])(?:mkdir)(?:$|[\s;&|)`])'
    effect:
      type: require_approval
      reason: Directory creation needs human approval.

  - id: approve-touch
    match_on:
      resources: *shells
      parameters:
        command: '(?:^|[\s;&|(`/])(?:touch)(?:$|[\s;&|)`])'
    effect:
      type: require_approval
      reason: File creation needs human approval.

  - id: approve-tee
    match_on:
      resources: *shells
      parameters:
        command: '(?:^|[\s;&|(`/])(?:tee)(?:$|[\s;&|)`])'
    effect:
      type: require_approval
      reason: Writing with tee needs human approval.

  # Quotes inside a word, or a bare glob, could spell one of those options.
  - id: approve-find-actions
    match_on:
      resources: *shells
      parameters:
        command: '(?s)\bfind\s.*-[''"]*(?:e[''"]*x[''"]*e|o[''"]*k|d[''"]*e[''"]*l|f[''"]*[pl])|\bfind\s(?:[^''"]|''[^'']*''|"[^"]*")*[*?]'
    effect:
      type: require_approval
      reason: A find that runs, deletes or writes needs human approval.

  # Reading commands, alone or in a pipe, with no substitution, redirection or second command.
  - id: allow-shell-commands
    match_on:
      resources: *shells
      parameters:
        command: '\A *(?:(?:ls|cat|echo|grep|pwd|find|wc|head|tail|stat|du|df|diff|which|whoami)(?: (?:[\w ./*?=:,+@%~-]|''[^''\n]*''|"[^"$`\\\n]*")*)?(?:\| *|\z))+\z'
    effect: {type: allow}

  - id: approve-other-commands
    match_on:
      resources: *shells
    effect:
      type: require_approval
      reason: This command needs human approval.
