//! What is left of one write on an HTTP/1 connection, and the cheapest system call for it.

use std::fs::File;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::AsyncWrite;

use crate::wire::socket::Socket;

pub struct Unsent<'a> {
    /// A head, a body and a trailer.
    pub parts: [&'a [u8]; 3],
    /// A file that holds the body too, and where in it the rest of the body starts.
    pub file: Option<(&'a File, usize)>,
}

impl Unsent<'_> {
    /// Ready once all is written; until then it notes whether anything was.
    pub fn poll_write(
        &mut self,
        socket: &mut Socket,
        context: &mut Context<'_>,
        progressed: &mut bool,
    ) -> Poll<io::Result<()>> {
        let mut socket = Pin::new(socket);
        loop {
            let written = match (self.parts, self.file) {
                ([[], [], []], _) => return socket.poll_flush(context),
                ([head, [], []], _) => ready!(socket.as_mut().poll_write(context, head))?,
                ([head, body @ [_, ..], _], Some((file, offset))) => {
                    match ready!(socket.poll_send_file(context, head, (file, offset, body.len()))) {
                        Ok(sent @ 1..) => sent,
                        // If the fault is the socket's, the next write meets it too.
                        Ok(0) | Err(_) => {
                            self.file = None;
                            continue;
                        }
                    }
                }
                (parts, _) => {
                    ready!(socket.as_mut().poll_write_vectored(context, &parts.map(IoSlice::new)))?
                }
            };
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.advance(written);
            *progressed = true;
        }
    }

    fn advance(&mut self, mut written: usize) {
        let body_before = self.parts[1].len();
        for part in &mut self.parts {
            let taken = written.min(part.len());
            (*part, written) = (&part[taken..], written - taken);
        }
        if let Some((_, offset)) = &mut self.file {
            *offset += body_before - self.parts[1].len();
        }
    }
}
