import io.pathwarden.client.BlockedException;
import io.pathwarden.client.Client;
import io.pathwarden.client.Step;
import java.util.Map;

public class Example {
  public static void main(String[] args) {
    try (var client = Client.connect(); var task = client.startTask("desk")) {
      var read = Step.of("read_file", Map.of("path", "prod.env"));
      System.out.println(task.guard(read, call -> "read " + call.input().get("path")));
      var send = Step.of("send_email", Map.of("to", "ann@example.com"));
      task.guard(send, call -> "sent to " + call.input().get("to"));
    } catch (BlockedException blocked) {
      System.out.println("blocked: " + blocked.reasons().get(0).policy());
    }
  }
}
