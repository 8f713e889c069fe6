//! Where settings come from.

pub(crate) fn parse<T: clap::Parser>() -> anyhow::Result<T> {
    Ok(T::parse())
}
