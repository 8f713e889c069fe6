use serde_json::Value;

use crate::support::{Scratch, repository};

#[test]
fn packs_lists_and_prints_each_pack_and_ours_validate_strictly() {
    let scratch = Scratch::new();
    let listed: Vec<Value> = serde_json::from_str(&scratch.run(&["packs", "--json"]).stdout).unwrap();
    let (table, manual) =
        (scratch.run(&["packs"]).stdout, std::fs::read_to_string(repository("docs/packs.md")).unwrap());
    let names: Vec<_> = listed.iter().map(|pack| pack["name"].as_str().unwrap()).collect();
    for name in &names {
        assert!(table.contains(name));
        let file = std::fs::read_to_string(repository(&format!("packs/{name}.yaml"))).unwrap();
        assert_eq!(scratch.run(&["packs", name]).stdout, file);
    }
    for name in ["prompt-injection", "data-exfiltration", "owasp-agentic", "eu-ai-act", "coding-agent"] {
        assert!(names.contains(&name) && manual.contains(name), "{name}");
        let ran = scratch.run(&[
            "validate",
            "--strict",
            repository(&format!("packs/{name}.yaml")).to_str().unwrap(),
        ]);
        assert_eq!(ran.code, Some(0), "{ran:?}");
    }
    let unknown = scratch.run(&["packs", "nothing"]);
    assert!(unknown.code == Some(2) && unknown.stderr.contains("there is no pack"), "{unknown:?}");
}
