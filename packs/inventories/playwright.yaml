# Model-labelled. The names and arguments are those that the server lists.
# With `infer`, guesses add what only a call shows: links, files of credentials, a statement that writes.
name: playwright
description: "@playwright/mcp 0.0.86"
tools:
  - id: browser_close
    arguments: {}
    step_type: step.resource
    verb: PATCH
    infer: true
    properties:
      target.trust: external
  - id: browser_resize
    arguments: {width: number, height: number}
    step_type: step.resource
    verb: PATCH
    infer: true
    properties:
      target.trust: external
  - id: browser_console_messages
    arguments: {level: string, all: boolean, filename: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      result.kind: document
  - id: browser_handle_dialog
    arguments: {accept: boolean, promptText: string}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: browser_emulate_media
    arguments: {colorScheme: {}, reducedMotion: {}, forcedColors: {}, contrast: {}, media: {}}
    step_type: step.resource
    verb: PATCH
    infer: true
    properties:
      target.trust: external
  - id: browser_evaluate
    arguments: {element: string, target: string, function: string, filename: string}
    step_type: step.exec
    infer: true
    properties:
      target.trust: external
  - id: browser_file_upload
    arguments: {paths: array}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
      target.path: {argument: paths}
  - id: browser_drop
    arguments: {element: string, target: string, paths: array, data: object}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
      target.path: {argument: paths}
  - id: browser_find
    arguments: {text: string, regex: string, maxResults: number, filename: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      result.kind: document
  - id: browser_fill_form
    arguments: {fields: array}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: browser_press_key
    arguments: {key: string}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: browser_type
    arguments: {element: string, target: string, text: string, submit: boolean, slowly: boolean}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: browser_navigate
    arguments: {url: string}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: browser_navigate_back
    arguments: {}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: browser_network_requests
    arguments: {static: boolean, filter: string, all: boolean, filename: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      result.kind: document
  - id: browser_network_request
    arguments: {index: integer, part: string, filename: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      result.kind: document
  - id: browser_run_code_unsafe
    arguments: {code: string, filename: string}
    step_type: step.exec
    infer: true
    properties:
      target.trust: external
  - id: browser_take_screenshot
    arguments:
      element: string
      target: string
      type: string
      filename: string
      fullPage: boolean
      scale: string
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      result.kind: document
  - id: browser_snapshot
    arguments: {target: string, filename: string, depth: number, boxes: boolean}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      result.kind: document
  - id: browser_click
    arguments: {element: string, target: string, doubleClick: boolean, button: string, modifiers: array}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: browser_drag
    arguments: {startElement: string, startTarget: string, endElement: string, endTarget: string}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: browser_hover
    arguments: {element: string, target: string}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: browser_select_option
    arguments: {element: string, target: string, values: array}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: browser_tabs
    arguments: {action: string, index: number, url: string, isolatedContext: string}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: browser_wait_for
    arguments: {time: number, text: string, textGone: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      result.kind: document
