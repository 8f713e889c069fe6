from pathwarden import Blocked, Client, Step, tool


@tool
def send_email(to: str) -> str:
    return f"sent to {to}"


with Client() as client, client.task("desk") as task:
    print(task.guard(Step("read_file", {"path": "prod.env"}), lambda call: f"read {call.input['path']}"))
    try:
        send_email("ann@example.com")
    except Blocked as blocked:
        print("blocked:", blocked.reasons[0].policy)
