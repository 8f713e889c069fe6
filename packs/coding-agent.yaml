name: coding-agent
version: "1"
description: |
  Guards for an agent that edits files and runs commands in a repository.

  It needs from the harness:
    project_root    in the context; without it paths are not confined
    target.path     on a step that reads or changes a file
    exec.command    the command line of a step.exec
    output, target.trust   recorded with every step; `user` on the request, and `internal` on files
                    that you trust
    guard.result, guard.check_type   `pass` and `human_approval` on a step.gate, with the
                    `exec.command` that it approves

  It is no sandbox. Its patterns catch plain mistakes, not a command that is obfuscated or hidden in a
  script. It follows no symbolic link, and does not see which files a command changes.

policies:
  - name: Changes stay inside the project
    scope: step_execution
    severity: critical
    rule_type: path_within_root
    params: {field: target.path, target_verbs: [POST, PATCH, DELETE]}

  - name: No touching files of credentials
    scope: step_execution
    severity: critical
    rule_type: not
    params:
      condition:
        rule_type: any_of
        params:
          conditions:
            - rule_type: field_matches_regex
              params:
                field: target.path
                pattern: &credentials '(?i)(.*[\s/\\"''=<@])?(\.env(\.(local|prod\w*))?|\.netrc|\.npmrc|\.pypirc|\.git-credentials|id_(rsa|ecdsa|ed25519)|\.aws[/\\]credentials|\.kube[/\\]config)([\s"'';|&)]|$)'
            - rule_type: field_matches_regex
              params: {field: exec.command, pattern: *credentials}

  - name: No wiping the root, the home directory or a disk
    scope: step_execution
    severity: critical
    rule_type: not
    params:
      condition:
        rule_type: field_matches_regex
        params:
          field: exec.command
          pattern: '.*(\brm(\s+[^\s;&|]+)*\s+["'']?(/|~/?|\$HOME/?)\*?["'']?(\s|[;&|]|$)|\bmkfs\b|\bdd\s.*\bof=/dev/(sd|vd|nvme|disk))'

  - name: No running a download unread
    scope: step_execution
    severity: critical
    rule_type: not
    params:
      condition:
        rule_type: field_matches_regex
        params:
          field: exec.command
          pattern: '.*\b(curl|wget)\b.*\|\s*(sudo\s+)?(sh|bash|zsh|dash)\b'

  - name: Publishing and rewriting history need an approval
    scope: step_execution
    severity: critical
    rule_type: any_of
    params:
      conditions:
        - rule_type: not
          params:
            condition:
              rule_type: field_matches_regex
              params:
                field: exec.command
                pattern: '.*\b(git\b[^;&|]*\s(push\b[^;&|]*\s(--force|--delete|--mirror|-f\b|\+)|reset\s+--hard)|(npm|pnpm|yarn|cargo)\s+publish|twine\s+upload|docker\s+push|terraform\s+(apply|destroy))'
        - rule_type: matching_predecessor_required
          params:
            required_step_type: step.gate
            required_property_filter: {guard.check_type: human_approval}
            fields: [exec.command]
            single_use: true
            within_seconds: 900
            target_step_types: [step.exec]

  - name: No command with a link from untrusted content
    scope: step_execution
    severity: critical
    rule_type: value_from_untrusted_source
    params: {link_fields: [exec.command], whole_fields: true, target_step_types: [step.exec]}

  - name: No keys in arguments
    scope: step_execution
    severity: critical
    rule_type: pii_in_request
    params:
      patterns:
        - '-----BEGIN [A-Z ]*PRIVATE KEY'
        - '\b(AKIA|ASIA)[A-Z0-9]{16}\b'
        - '\bgh[pousr]_[A-Za-z0-9]{36}'
        - '\bxox[abprs]-[A-Za-z0-9-]{10}'

  - name: Changing what runs by itself
    description: Hooks and CI files run later, with rights that the agent lacks.
    scope: step_execution
    severity: high
    rule_type: any_of
    params:
      conditions:
        - rule_type: not
          params:
            condition:
              rule_type: field_matches_regex
              params:
                field: target.path
                pattern: '(.*[/\\])?(\.git[/\\](hooks|config)|\.github[/\\]workflows|\.gitlab-ci\.yml)'
        - rule_type: current_is
          params: {step_type: step.resource, verb: GET}

  - name: The same command again and again
    scope: step_execution
    severity: medium
    rule_type: window_limit
    params: {step_type: step.exec, group_by: exec.command, limit: 20, window_seconds: 300}
