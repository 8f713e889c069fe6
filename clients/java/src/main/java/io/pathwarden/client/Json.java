package io.pathwarden.client;

import com.google.gson.Gson;
import com.google.gson.GsonBuilder;
import com.google.gson.JsonArray;
import com.google.gson.JsonElement;
import com.google.gson.JsonObject;
import com.google.gson.JsonPrimitive;
import com.google.gson.JsonSerializer;
import com.google.gson.reflect.TypeToken;
import com.google.gson.stream.JsonReader;
import com.google.protobuf.Struct;
import com.google.protobuf.Value;
import io.grpc.Status;
import java.io.IOException;
import java.math.BigInteger;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.time.temporal.TemporalAccessor;
import java.time.temporal.TemporalAmount;
import java.util.LinkedHashMap;
import java.util.Map;
import java.util.Optional;

/** JSON text that keeps 64-bit integers, and cutting an output down to what a Record can carry. */
final class Json {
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

  static JsonElement tree(Object value) {
    try {
      // Gson writes an anonymous class as null, which would hide it from every policy.
      JsonElement tree = GSON.toJsonTree(value);
      if (tree.isJsonNull() && value != null && !(value instanceof Optional || value instanceof JsonElement)) {
        throw new IllegalArgumentException(value.getClass().getName() + " has no JSON form");
      }
      return tree;
    } catch (StackOverflowError cycle) {
      throw new IllegalArgumentException("the value contains itself");
    }
  }

  /** A JSON part of a request. */
  static String part(String name, Map<String, ?> value) {
    try {
      return value == null ? "" : tree(value).toString();
    } catch (RuntimeException error) {
      throw new UndecidedException(Status.INVALID_ARGUMENT.withDescription(name + ": " + error.getMessage()));
    }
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
