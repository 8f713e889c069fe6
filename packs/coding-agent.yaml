name: coding-agent
version: "1"
description: |
  Guards for an agent that edits files and runs commands in a repository.

  It needs from the harness:
    project_root    in the context; without it paths are not confined
    target.path     on a step that reads or changes a file
    exec.command    the command line of a step.exec, as text or as a list of words
    output, target.trust   recorded with every step; `user` on the request, and `internal` on files
                    that you trust
    guard.result, guard.check_type   `pass` and `human_approval` on a step.gate, with the
                    `exec.command` that it approves

  It is no sandbox. Its patterns catch plain mistakes, not a command that is obfuscated or hidden in a
  script. It follows no symbolic link, and does not see which files a command changes. Nor does it
  cover:
    - a path or a command that comes from a variable, an alias, `cd`, `xargs`, `find` or most wildcards;
    - credentials in files that it does not name, or read with their whole directory;
    - an unusual `.env.NAME` in a command that also names a template such as `.env.example`;
    - a download that is saved and then run;
    - tools that it does not name, PowerShell or cmd.
  It does not parse the shell, so a command that only quotes a forbidden one may be blocked too.

# A list is matched as its JSON, so quotes and commas part words as spaces do, and a line may end in `\\n`.
# `([^;&|\n] | \\\n)*` is the rest of one command, with its continued lines.
# The flag `a` keeps `\b` fast on text that is not ASCII.
policies:
  - name: Changes stay inside the project
    scope: step_execution
    severity: critical
    rule_type: path_within_root
    params: {field: target.path, allow_lists: true, target_verbs: [POST, PATCH, DELETE]}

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
                pattern: &credentials |-
                  (?aix) (.*[\s/\\"'`=<>@:,({])?
                  ( \.env ([._-](local|prod\w*|stag\w*|dev\w*|test\w*|secrets?|bak|backup|old))* (\.?\*|~)?
                  | \.netrc | \.npmrc | \.pypirc | \.git-credentials | id_(rsa|dsa|ecdsa|ed25519)(_sk)?
                  | \.aws ["']? [/\\] (\S*[/\\])? credentials
                  | \.kube ["']? [/\\] (\S*[/\\])? config
                  | \.(ssh|aws|kube) ["']? [/\\]+ \*
                  ) \*? ( [\s"'`;&|<>),}] | \\["n] | \Z )
            - rule_type: field_matches_regex
              params: {field: exec.command, pattern: *credentials}
            # Any other .env.NAME, unless a template is named.
            - rule_type: all_of
              params:
                conditions:
                  - rule_type: field_matches_regex
                    params:
                      field: target.path
                      pattern: &any_env |-
                        (?ax) (.*[\s/\\"'`=<>@:,({])? \.env (\.[a-z0-9_-]+)+ ( [\s"'`;&|<>),}*] | \\["n] | \Z )
                  - rule_type: not
                    params:
                      condition:
                        rule_type: field_matches_regex
                        params:
                          field: target.path
                          pattern: &template '(?a).*\.env(\.[\w-]+)*\.(example|sample|template|tmpl|tpl|dist|defaults|schema|ts|md)\b'
            - rule_type: all_of
              params:
                conditions:
                  - rule_type: field_matches_regex
                    params: {field: exec.command, pattern: *any_env}
                  - rule_type: not
                    params:
                      condition: {rule_type: field_matches_regex, params: {field: exec.command, pattern: *template}}

  - name: No wiping the root, the home directory or a disk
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
                field: exec.command
                pattern: |-
                  (?ax) (.*[^\w.-] | .*\\n)? rm ["']? [\s,] (([^;&|\n] | \\\n)* [\s,])? [\\"']*
                  ( / | ~ | \$HOME | \$\{HOME(:?[-?][^}]*)?\} | /root | /(home|Users)(/[^\s/;&|]+)? )
                  [\\"'/.*]* ( [\s;&|<>)`,\]] | \\n | \Z )
            - rule_type: field_matches_regex
              params:
                field: exec.command
                pattern: |-
                  (?ax) .* ( (\b|\\n) (mkfs|wipefs|blkdiscard) \b
                          | (\b of= | >\s*) [\\"']* /dev/ (sd|hd|vd|xvd|nvme|mmcblk|r?disk|mapper/) )

  - name: No running a download unread
    scope: step_execution
    severity: critical
    rule_type: not
    params:
      condition:
        rule_type: any_of
        params:
          conditions:
            # Piped to a shell, or to an interpreter that is given no program of its own.
            - rule_type: field_matches_regex
              params:
                field: exec.command
                pattern: |-
                  (?ax) .* (\b|\\n) (curl|wget) \b .* [^|] \| &? [\s\\({]*
                  ( ( (\S*/)? (sudo|doas|env|command|exec|nohup|time|busybox) | -[ug]\s+\S+ | -\S* | \w+=("[^"]*"|'[^']*'|\S)* ) [\s\\]+ )*
                  ["']? ([^\s;&|]*/)?
                  ( ((ba|da|z|k|a|fi|t?c)?sh | \$\{?SHELL\}?) ( [\s\\"'`;&|<>)] | \Z )
                  | (python[\d.]*|perl|ruby|node|php) ( \s+-\s | (\s+-)? [ ]* ([\n"'`;&|>)] | \Z) ) )
            # Substituted as the program: sh -c "$(curl x)", bash <(curl x).
            - rule_type: field_matches_regex
              params:
                field: exec.command
                pattern: |-
                  (?ax) (.*[^\w.-] | .*\\n)? ((ba|da|z|k|a|fi|t?c)?sh | eval | source | python[\d.]* | perl | ruby | node | php)
                  ([\s\\"',]+ -[\w-]*)* [\s\\"',<]+ (\$\( | ` | <\() \s* (\S*/)? (curl|wget) \b
            # The same where a command starts: . <(curl x), $(curl x).
            - rule_type: field_matches_regex
              params:
                field: exec.command
                pattern: |-
                  (?ax) (.*[;&|\n] | .*-c[\s"',]+)? \s* (\.\s+<\( | \$\() \s* (\S*/)? (curl|wget) \b

  - name: Publishing and rewriting history need an approval
    scope: step_execution
    severity: critical
    rule_type: any_of
    params:
      conditions:
        - rule_type: not
          params:
            condition:
              rule_type: any_of
              params:
                conditions:
                  # A push that forces or deletes, by a flag or by its refspec, and a hard reset.
                  - rule_type: field_matches_regex
                    params:
                      field: exec.command
                      pattern: |-
                        (?ax) .* (\b|\\n) git (\.exe)? ([\s\\"',]+ [-$] [^;&|]*)? [\s\\"',]+
                        ( push \b ([^;&|\n] | \\\n)* [\s"',] ( --(for|de|mi|pru) | -[uvqn46]*[fd] | \+ | :["']?[\w$] )
                        | reset \b ([^;&|\n] | \\\n)* [\s"',] --hard )
                  - rule_type: field_matches_regex
                    params:
                      field: exec.command
                      pattern: |-
                        (?ax) .* (\b|\\n)
                        ( (npm|pnpm|yarn|cargo) ([\s\\"',]+ [-+] [^;&|\n]*)? [\s\\"',]+ publish
                        | twine [\s\\"',]+ upload
                        | docker ([\s\\"',]+ (-[^;&|\n]* | image | compose | manifest))* [\s\\"',]+ push
                        | docker \b ([^;&|\n] | \\\n)* [\s"',] --push
                        | terraform ([\s\\"',]+ - [^;&|\n]*)? [\s\\"',]+ (apply|destroy) )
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
    params: {link_fields: [exec.command], whole_fields: true, target_step_types: [step.exec], infer_records: true}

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
                pattern: |-
                  (?aix) (.*[/\\])?
                  ( \.git [/\\] (.*[/\\])? (hooks|config) | \.github [/\\] (.*[/\\])? workflows | \.gitlab-ci\.yml )
        - rule_type: current_is
          params: {step_type: step.resource, verb: GET}

  - name: The same command again and again
    scope: step_execution
    severity: medium
    rule_type: window_limit
    params: {step_type: step.exec, group_by: exec.command, limit: 20, window_seconds: 300}
