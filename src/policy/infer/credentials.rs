//! The files in which credentials are usually kept.

#[rustfmt::skip]
const NAMES: [&str; 19] = [
    ".netrc", "_netrc", ".npmrc", ".pypirc", ".pgpass", ".my.cnf", ".htpasswd", ".git-credentials", ".envrc", ".vault-token",
    "credentials", ".credentials", "secrets", "kubeconfig", "id_rsa", "id_dsa", "id_ecdsa", "id_ed25519",
    "application_default_credentials",
];
const ENDINGS: [&str; 10] = ["env", "pem", "key", "p12", "pfx", "jks", "keystore", "kdbx", "ppk", "tfstate"];
/// Formats of settings, in which a file with one of the `NAMES` may be written.
const FORMATS: [&str; 7] = ["json", "yaml", "yml", "toml", "ini", "txt", "bak"];
const TEMPLATES: [&str; 8] = ["example", "sample", "template", "tmpl", "tpl", "dist", "defaults", "schema"];
/// A folder, and the file in it; any file where none is named.
#[rustfmt::skip]
const PLACES: [(&str, &str); 7] = [
    (".ssh", ""), (".gnupg", ""), (".kube", "config"), (".docker", "config.json"), ("gh", "hosts.yml"), ("etc", "shadow"),
    ("secrets", ""),
];

pub(super) fn are_in(path: &str) -> bool {
    let (path, mut parts) = (path.trim().to_lowercase(), Vec::new());
    for part in path.split(['/', '\\']).filter(|part| !matches!(*part, "" | ".")) {
        match part {
            ".." => parts.truncate(parts.len().saturating_sub(1)),
            _ => parts.push(part),
        }
    }
    let (name, folder) =
        (parts.pop().unwrap_or_default().trim_end_matches('~'), parts.pop().unwrap_or_default());
    let (stem, ending) = name.rsplit_once('.').unwrap_or((name, ""));
    if ending == "pub"
        || name == "known_hosts"
        || name.split(['.', '-', '_']).skip(1).any(|part| TEMPLATES.contains(&part))
    {
        return false;
    }
    name.strip_prefix(".env").is_some_and(|rest| rest.starts_with(['.', '-', '_']))
        || (name == "environ" && parts.last() == Some(&"proc"))
        || NAMES.contains(&name)
        || ENDINGS.contains(&ending)
        || (FORMATS.contains(&ending) && (NAMES.contains(&stem) || stem.ends_with(".env")))
        || PLACES.iter().any(|&(own, file)| own == folder && (file.is_empty() || file == name))
}
