//! Tests of the native system calls, and of their portable fallbacks.

use std::io::IoSlice;
use std::net::UdpSocket;

use socket2::Socket;

use super::*;

fn loopback() -> Socket {
    UdpSocket::bind("127.0.0.1:0").unwrap().into()
}

#[test]
fn the_portable_and_the_native_calls_understand_each_other() {
    let (sender, receiver) = (loopback(), loopback());
    let to = receiver.local_addr().unwrap();
    let receiver = mio::net::UdpSocket::from_std(receiver.into());
    let messages = [SendMessage { to: &to, bytes: IoSlice::new(b"headbody") }];
    let check = |receive: fn(&_, &mut [u8], &mut [SlotInfo]) -> io::Result<usize>| {
        let mut buffer = [0; 64];
        let mut infos = [SlotInfo::default(); 2];
        assert_eq!(receive(&receiver, &mut buffer, &mut infos).unwrap(), 1);
        assert_eq!(&buffer[..infos[0].len], b"headbody");
        assert_eq!(infos[0].from, Some([127, 0, 0, 1].into()));
    };
    assert_eq!(portable::send_batch(&sender, &messages).unwrap(), 1);
    check(receive_batch);
    assert_eq!(send_batch(&sender, &messages).unwrap(), 1);
    check(portable::receive_batch);
}

#[test]
fn scratch_space_keeps_its_bytes_when_released() {
    let file = tempfile::tempfile().unwrap();
    let mut scratch = ScratchMap::new(file.try_clone().unwrap());
    for (len, byte) in [(10_000, 1), (5_000, 2)] {
        let offset = scratch.size();
        scratch.append(len).unwrap();
        scratch.write(offset, &vec![byte; len as usize]).unwrap();
    }
    assert!(scratch.append(u64::MAX).is_err());
    assert_eq!(scratch.size(), 15_000);
    assert_eq!(*scratch.window(9_998, 4).unwrap(), [1, 1, 2, 2]);

    let mut byte = [0];
    portable::prefetch(&file, 10_000..20_000);
    read_exact_at(&file, &mut byte, 10_000).unwrap();
    assert!(read_exact_at(&file, &mut [0; 2], 14_999).is_err());
    assert_eq!(byte, [2]);
    portable::reserve(&file, 15_000, 1_000).unwrap();
    assert_eq!(file.metadata().unwrap().len(), 16_000);
}
