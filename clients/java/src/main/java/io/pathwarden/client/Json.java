package io.pathwarden.client;

import com.google.gson.Gson;
import com.google.gson.GsonBuilder;
import com.google.gson.JsonArray;
import com.google.gson.JsonElement;
import com.google.gson.JsonNull;
import com.google.gson.JsonObject;
import com.google.gson.JsonParser;
import com.google.gson.JsonPrimitive;
import com.google.gson.JsonSerializer;
import com.google.gson.reflect.TypeToken;
import com.google.gson.stream.JsonReader;
import com.google.protobuf.Struct;
import com.google.protobuf.Value;
import io.grpc.Status;
import java.io.IOException;
import java.math.BigInteger;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.time.temporal.TemporalAccessor;
import java.time.temporal.TemporalAmount;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collection;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Optional;

/** JSON text that keeps 64-bit integers, and cutting an output down to what a Record can carry. */
final class Json {
  private static final int MAX_NESTING = 1000;
  private static final JsonSerializer<Object> AS_TEXT = (value, type, context) -> new JsonPrimitive(value.toString());
  private static final JsonSerializer<Optional<?>> AS_CONTENT =
      (value, type, context) -> context.serialize(value.orElse(null));

  static final Gson GSON =
      new GsonBuilder()
          .serializeNulls()
          .disableHtmlEscaping()
          .setObjectToNumberStrategy(Json::number)
          .registerTypeHierarchyAdapter(TemporalAccessor.class, AS_TEXT)
          .registerTypeHierarchyAdapter(TemporalAmount.class, AS_TEXT)
          .registerTypeHierarchyAdapter(Path.class, AS_TEXT)
          .registerTypeHierarchyAdapter(Optional.class, AS_CONTENT)
          .create();

  private Json() {}

  /** A result in JSON's own types, and whether that shows all of it. */
  record View(JsonElement tree, boolean whole) {}

  static View view(Object value) {
    var unseen = new ArrayList<Object>();
    return new View(tree(value, unseen, MAX_NESTING), unseen.isEmpty());
  }

  /** A JSON part of a request. */
  static String part(String name, Map<String, ?> value) {
    try {
      return value == null ? "" : tree(value, null, MAX_NESTING).toString();
    } catch (RuntimeException | StackOverflowError error) {
      throw new UndecidedException(Status.INVALID_ARGUMENT.withDescription(name + ": " + error));
    }
  }

  /**
   * Walks maps and collections itself, since Gson would hide some of their values from policies.
   * Without {@code unseen}, whatever the text would misstate is an error.
   */
  private static JsonElement tree(Object value, List<Object> unseen, int depth) {
    require(depth > 0, "the value contains itself");
    if (value == null) {
      return JsonNull.INSTANCE;
    }
    if (value instanceof Optional<?> optional) {
      return tree(optional.orElse(null), unseen, depth - 1);
    }
    if (value instanceof Object[] array) {
      return tree(Arrays.asList(array), unseen, depth);
    }
    if (value instanceof Collection<?> all) {
      var items = new JsonArray();
      for (Object item : all) {
        items.add(tree(item, unseen, depth - 1));
      }
      return items;
    }
    if (value instanceof Map<?, ?> all) {
      var members = new JsonObject();
      for (var entry : all.entrySet()) {
        JsonElement key = tree(entry.getKey(), unseen, depth - 1);
        String name = key.isJsonPrimitive() ? key.getAsString() : key.toString();
        require(!members.has(name), "two keys have the same text");
        members.add(name, tree(entry.getValue(), unseen, depth - 1));
      }
      return members;
    }
    if (value instanceof byte[] bytes) {
      String text = new String(bytes, StandardCharsets.UTF_8);
      boolean exact = StandardCharsets.UTF_8.encode(text).equals(ByteBuffer.wrap(bytes));
      require(exact || unseen != null, "these bytes are not UTF-8");
      return new JsonPrimitive(text);
    }
    if ((value instanceof Double || value instanceof Float) && !Double.isFinite(((Number) value).doubleValue())) {
      require(unseen != null, value + " has no JSON form");
      return new JsonPrimitive(value.toString());
    }
    JsonElement tree = GSON.toJsonTree(value);
    // Gson writes an anonymous class as null.
    if (tree.isJsonNull() && !(value instanceof JsonElement)) {
      require(unseen != null, value.getClass().getName() + " has no JSON form");
      unseen.add(value);
      return new JsonPrimitive(value.getClass().getName());
    }
    return tree;
  }

  private static void require(boolean holds, String otherwise) {
    if (!holds) {
      throw new IllegalArgumentException(otherwise);
    }
  }

  static JsonObject object(String text) {
    return JsonParser.parseString(text).getAsJsonObject();
  }

  /** Puts the numbers that the service read as floats back into what it returned. */
  static JsonElement unround(JsonElement sent, JsonElement returned) {
    if (sent instanceof JsonObject own && returned instanceof JsonObject members) {
      members.entrySet().forEach(each -> each.setValue(unround(own.get(each.getKey()), each.getValue())));
    } else if (sent instanceof JsonArray own && returned instanceof JsonArray items && own.size() == items.size()) {
      for (int place = 0; place < items.size(); place++) {
        items.set(place, unround(own.get(place), items.get(place)));
      }
    } else if (sent instanceof JsonPrimitive own && own.isNumber() && returned instanceof JsonPrimitive got) {
      boolean isFloat = got.isNumber() && !got.getAsString().matches("-?\\d+");
      return isFloat && got.getAsDouble() == Double.parseDouble(own.getAsString()) ? own : got;
    }
    return returned;
  }

  static Map<String, Object> map(String text) {
    return GSON.fromJson(text, new TypeToken<LinkedHashMap<String, Object>>() {});
  }

  static Map<String, Object> map(Struct struct) {
    var members = new LinkedHashMap<String, Object>();
    struct.getFieldsMap().forEach((key, value) -> members.put(key, plain(value)));
    return members;
  }

  static int size(String text) {
    return text.getBytes(StandardCharsets.UTF_8).length;
  }

  /** Keeps the shape, so that policies find their fields: long texts and lists lose their ends. */
  static String fit(JsonObject output, int size, int depth) {
    for (int longest = size; ; longest = (int) (longest * 2L / 3)) {
      String text = cut(output, longest, depth).toString();
      if (size(text) <= size || longest == 0) {
        return text;
      }
    }
  }

  private static JsonElement cut(JsonElement value, int longest, int depth) {
    if (value instanceof JsonArray array && depth > 0) {
      var items = new JsonArray();
      array.asList().stream().limit(longest).forEach(item -> items.add(cut(item, longest, depth - 1)));
      return items;
    }
    if (value instanceof JsonObject object && depth > 0) {
      var members = new JsonObject();
      object.keySet().stream()
          .limit(longest)
          .forEach(key -> members.add(key, cut(object.get(key), longest, depth - 1)));
      return members;
    }
    if (value.isJsonNull() || value instanceof JsonPrimitive scalar && !scalar.isString()) {
      return value;
    }
    String text = value.isJsonPrimitive() ? value.getAsString() : value.toString();
    return new JsonPrimitive(text.substring(0, Math.min(text.length(), longest)));
  }

  private static Number number(JsonReader reader) throws IOException {
    String text = reader.nextString();
    if (!text.matches("-?\\d+")) {
      return Double.valueOf(text);
    }
    var whole = new BigInteger(text);
    return whole.bitLength() < Long.SIZE ? Long.valueOf(text) : whole;
  }

  private static Object plain(Value value) {
    return switch (value.getKindCase()) {
      case STRING_VALUE -> value.getStringValue();
      case NUMBER_VALUE -> value.getNumberValue();
      case BOOL_VALUE -> value.getBoolValue();
      case STRUCT_VALUE -> map(value.getStructValue());
      case LIST_VALUE -> value.getListValue().getValuesList().stream().map(Json::plain).toList();
      default -> null;
    };
  }
}
