//! Compiles the protos with protox, so that building needs no `protoc`.

#[cfg(not(feature = "service"))]
fn main() {}

#[cfg(feature = "service")]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    use prost::Message;

    println!("cargo::rerun-if-changed=proto/pathwarden");
    let out = std::path::PathBuf::from(std::env::var("OUT_DIR")?);
    let files = protox::compile(["pathwarden/v1/decision.proto", "pathwarden/v1/admin.proto"], ["proto"])?;
    std::fs::write(out.join("descriptors.bin"), files.encode_to_vec())?;

    tonic_prost_build::configure()
        .extern_path(".google.protobuf.Struct", "crate::front::grpc::RawStruct")
        .boxed(".pathwarden.v1.PolicyResult.provenance")
        .compile_fds(with_bytes(files.clone()))?;

    // The tests and benchmarks call the service as a user would, with the stock Struct.
    let stock = out.join("stock");
    std::fs::create_dir_all(&stock)?;
    tonic_prost_build::configure().generate_default_stubs(true).out_dir(stock).compile_fds(files)?;
    Ok(())
}

/// Makes some fields bytes, which are the same on the wire.
#[cfg(feature = "service")]
fn with_bytes(mut files: prost_types::FileDescriptorSet) -> prost_types::FileDescriptorSet {
    for message in files.file.iter_mut().flat_map(|file| &mut file.message_type) {
        let is_wanted: fn(&str) -> bool = match message.name() {
            // Text that is not UTF-8 would fail a whole Record before we knew which task to mark.
            "Behavior" => |field| field.ends_with("_json"),
            // prost measures a message again for each one around it, and a result lists every policy.
            "EvaluateResponse" => |field| field == "result",
            _ => continue,
        };
        for field in message.field.iter_mut().filter(|field| is_wanted(field.name())) {
            field.set_type(prost_types::field_descriptor_proto::Type::Bytes);
            field.type_name = None;
        }
    }
    files
}
