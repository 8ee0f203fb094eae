//! Generates the gRPC code with protox, so that no `protoc` is needed.

/// Messages with plaintext, share bytes or key shares. `src/redact.rs` gives them a `Debug`.
const SECRET: [&str; 6] =
    ["Attributes", "GetResponse", "PutRequest", "ReadResponse", "StageFinish", "StageRequest"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=staircase");
    let files = ["types", "party_node", "dealer"].map(|name| format!("staircase/v1/{name}.proto"));
    let descriptors = protox::compile(files, ["."])?;
    let out = std::path::PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("descriptors.bin"), prost::Message::encode_to_vec(&descriptors))?;
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .type_attribute(".staircase.v1.Version", "#[derive(PartialOrd, Ord)]")
        .skip_debug(SECRET.map(|message| format!(".staircase.v1.{message}")))
        .compile_fds(descriptors)?;
    Ok(())
}
