//! A TCP relay to Redis that can keep the reply to a commit back.

use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;

type Delay = Arc<Mutex<Option<oneshot::Receiver<bool>>>>;

pub struct Relay {
    pub port: u16,
    delay: Delay,
}

impl Relay {
    pub async fn to(redis_port: u16) -> Self {
        let (listener, delay) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Delay::default());
        let relay = Self { port: listener.local_addr().unwrap().port(), delay: Arc::clone(&delay) };
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let server = TcpStream::connect(("127.0.0.1", redis_port)).await.unwrap();
                tokio::spawn(pass_on(client, server, Arc::clone(&delay)));
            }
        });
        relay
    }

    /// The next commit reaches Redis. Its reply waits until told whether the connection is cut instead.
    pub fn delay_next_commit(&self) -> oneshot::Sender<bool> {
        let (sender, receiver) = oneshot::channel();
        *self.delay.lock().unwrap() = Some(receiver);
        sender
    }
}

async fn pass_on(mut client: TcpStream, mut server: TcpStream, delay: Delay) -> Option<()> {
    let (mut request, mut reply) = (vec![0; 1 << 16], vec![0; 1 << 16]);
    loop {
        tokio::select! {
            read = client.read(&mut request) => {
                let bytes = &request[..read.ok().filter(|&length| length > 0)?];
                server.write_all(bytes).await.ok()?;
                let is_commit = bytes.windows(10).any(|word| word == b"\r\ncommit\r\n");
                let delayed = delay.lock().unwrap().take_if(|_| is_commit);
                if let Some(cuts) = delayed && cuts.await.ok()? {
                    return None;
                }
            }
            read = server.read(&mut reply) => client.write_all(&reply[..read.ok().filter(|&length| length > 0)?]).await.ok()?,
        }
    }
}
