;; Verifies the records of a NATS block. Their checksum is the 64-bit HighwayHash, for which Python has no maintained
;; package, and which plain Python would compute at a few megabytes a second.
;;
;; Memory:    0  the hash's state: two halves of 64 bytes, each holding the vectors v0, v1, mul0 and mul1
;;          128  the last, padded packet of the input
;;          160  the key, which the caller writes
;;          192  the algorithm's constants: mul0, then mul1
;;          256  free for the caller
(module
  (memory (export "memory") 1)
  (data (i32.const 192)
    "\2f\ce\4c\fe\d5\d5\e6\db" "\d0\31\9f\29\22\38\09\a4" "\44\73\70\03\2e\8a\19\13" "\d3\08\a3\85\88\6a\3f\24"
    "\93\f5\0e\cb\10\9e\d3\3b" "\8c\8a\f1\b5\69\f1\ac\c0" "\6c\0c\e9\34\cf\66\54\be" "\77\13\d0\38\e6\21\28\45")

  ;; Swaps the upper and lower 32 bits of each lane.
  (func $swap (param $lanes v128) (result v128)
    (i8x16.shuffle 4 5 6 7 0 1 2 3 12 13 14 15 8 9 10 11 (local.get $lanes) (local.get $lanes)))

  ;; Starts one half of the state from the matching 16 bytes of the key and of the constants.
  (func $start (param $half i32) (param $at i32)
    (local $key v128) (local $mul0 v128) (local $mul1 v128)
    (local.set $key (v128.load offset=160 (local.get $at)))
    (local.set $mul0 (v128.load offset=192 (local.get $at)))
    (local.set $mul1 (v128.load offset=224 (local.get $at)))
    (v128.store offset=0 (local.get $half) (v128.xor (local.get $mul0) (local.get $key)))
    (v128.store offset=16 (local.get $half) (v128.xor (local.get $mul1) (call $swap (local.get $key))))
    (v128.store offset=32 (local.get $half) (local.get $mul0))
    (v128.store offset=48 (local.get $half) (local.get $mul1)))

  ;; Mixes 16 bytes of input into one half of the state.
  (func $mix (param $half i32) (param $input v128)
    (local $v0 v128) (local $v1 v128) (local $mul0 v128) (local $mul1 v128)
    (local.set $v0 (v128.load offset=0 (local.get $half)))
    (local.set $mul0 (v128.load offset=32 (local.get $half)))
    (local.set $mul1 (v128.load offset=48 (local.get $half)))
    (local.set $v1
      (i64x2.add (v128.load offset=16 (local.get $half)) (i64x2.add (local.get $mul0) (local.get $input))))
    ;; Each product is of one vector's lower 32 bits and the other's upper 32 bits, lane by lane.
    (v128.store offset=32 (local.get $half)
      (v128.xor (local.get $mul0)
        (i64x2.extmul_low_i32x4_u
          (i8x16.shuffle 0 1 2 3 8 9 10 11 0 1 2 3 8 9 10 11 (local.get $v1) (local.get $v1))
          (i8x16.shuffle 4 5 6 7 12 13 14 15 4 5 6 7 12 13 14 15 (local.get $v0) (local.get $v0)))))
    (local.set $v0 (i64x2.add (local.get $v0) (local.get $mul1)))
    (v128.store offset=48 (local.get $half)
      (v128.xor (local.get $mul1)
        (i64x2.extmul_low_i32x4_u
          (i8x16.shuffle 0 1 2 3 8 9 10 11 0 1 2 3 8 9 10 11 (local.get $v0) (local.get $v0))
          (i8x16.shuffle 4 5 6 7 12 13 14 15 4 5 6 7 12 13 14 15 (local.get $v1) (local.get $v1)))))
    ;; The algorithm calls this shuffle the zipper merge.
    (local.set $v0
      (i64x2.add (local.get $v0)
        (i8x16.shuffle 3 12 2 5 14 1 15 0 11 4 10 13 9 6 8 7 (local.get $v1) (local.get $v1))))
    (v128.store offset=0 (local.get $half) (local.get $v0))
    (v128.store offset=16 (local.get $half)
      (i64x2.add (local.get $v1)
        (i8x16.shuffle 3 12 2 5 14 1 15 0 11 4 10 13 9 6 8 7 (local.get $v0) (local.get $v0)))))

  ;; Mixes the size of a last, short packet into one half of the state.
  (func $mix_size (param $half i32) (param $size i32)
    (local $v1 v128)
    (v128.store (local.get $half) (i64x2.add (v128.load (local.get $half)) (i32x4.splat (local.get $size))))
    (local.set $v1 (v128.load offset=16 (local.get $half)))
    (v128.store offset=16 (local.get $half)
      (v128.or
        (i32x4.shl (local.get $v1) (local.get $size))
        (i32x4.shr_u (local.get $v1) (i32.sub (i32.const 32) (local.get $size))))))

  ;; Mixes in the last 1 to 31 bytes of the input, padded as the algorithm prescribes.
  (func $mix_rest (param $at i32) (param $size i32)
    (local $odd i32) (local $end i32) (local $first_odd i32)
    (local.set $odd (i32.and (local.get $size) (i32.const 3)))
    (local.set $end (i32.add (local.get $at) (local.get $size)))
    (local.set $first_odd (i32.sub (local.get $end) (local.get $odd)))
    (memory.fill (i32.const 128) (i32.const 0) (i32.const 32))
    (memory.copy (i32.const 128) (local.get $at) (i32.sub (local.get $size) (local.get $odd)))
    (if (i32.ge_u (local.get $size) (i32.const 16))
      (then (i32.store (i32.const 156) (i32.load (i32.sub (local.get $end) (i32.const 4)))))
      (else
        (if (local.get $odd)
          (then
            (i32.store8 (i32.const 144) (i32.load8_u (local.get $first_odd)))
            (i32.store8 (i32.const 145)
              (i32.load8_u (i32.add (local.get $first_odd) (i32.shr_u (local.get $odd) (i32.const 1)))))
            (i32.store8 (i32.const 146) (i32.load8_u (i32.sub (local.get $end) (i32.const 1))))))))
    (call $mix_size (i32.const 0) (local.get $size))
    (call $mix_size (i32.const 64) (local.get $size))
    (call $mix (i32.const 0) (v128.load (i32.const 128)))
    (call $mix (i32.const 64) (v128.load (i32.const 144))))

  ;; Returns the hash of `size` bytes.
  (func $hash (export "hash") (param $at i32) (param $size i32) (result i64)
    (local $rounds i32) (local $first_v0 v128)
    (call $start (i32.const 0) (i32.const 0))
    (call $start (i32.const 64) (i32.const 16))
    (loop $packets
      (if (i32.ge_u (local.get $size) (i32.const 32))
        (then
          (call $mix (i32.const 0) (v128.load (local.get $at)))
          (call $mix (i32.const 64) (v128.load offset=16 (local.get $at)))
          (local.set $at (i32.add (local.get $at) (i32.const 32)))
          (local.set $size (i32.sub (local.get $size) (i32.const 32)))
          (br $packets))))
    (if (local.get $size) (then (call $mix_rest (local.get $at) (local.get $size))))
    (loop $finishing
      (local.set $first_v0 (v128.load (i32.const 0)))
      (call $mix (i32.const 0) (call $swap (v128.load (i32.const 64))))
      (call $mix (i32.const 64) (call $swap (local.get $first_v0)))
      (local.set $rounds (i32.add (local.get $rounds) (i32.const 1)))
      (br_if $finishing (i32.lt_u (local.get $rounds) (i32.const 4))))
    (i64.add
      (i64.add (i64.load (i32.const 0)) (i64.load (i32.const 16)))
      (i64.add (i64.load (i32.const 32)) (i64.load (i32.const 48)))))

  ;; Returns whether the size of a record's headers, which is just before its body, leads to an empty line.
  (func $headers_fit (param $body i32) (param $body_size i32) (result i32)
    (local $size i32)
    (local.set $size (i32.load (i32.sub (local.get $body) (i32.const 4))))
    (if (i32.gt_u (local.get $size) (local.get $body_size)) (then (return (i32.const 0))))
    (i32.eq (i32.load (i32.sub (i32.add (local.get $body) (local.get $size)) (i32.const 4))) (i32.const 0x0a0d0a0d)))

  ;; Returns where the sound records that begin at `at` stop: at `end`, or at the first record that is not sound.
  ;; blocks.py describes a record. The checksum covers all of it but its three lengths, so the parts between those
  ;; are first joined in the memory after `end`.
  (func (export "sound_until") (param $at i32) (param $end i32) (result i32)
    (local $size i32) (local $subject_size i32) (local $before_body i32) (local $body_size i32)
    (block $stop
      (loop $records
        (br_if $stop (i32.lt_u (i32.sub (local.get $end) (local.get $at)) (i32.const 30)))
        (local.set $size (i32.and (i32.load (local.get $at)) (i32.const 0x7fffffff)))
        (br_if $stop (i32.gt_u (local.get $size) (i32.sub (local.get $end) (local.get $at))))
        (local.set $subject_size (i32.load16_u offset=20 (local.get $at)))
        (local.set $before_body (i32.add (i32.const 22) (local.get $subject_size)))
        (if (i32.lt_s (i32.load (local.get $at)) (i32.const 0))
          (then (local.set $before_body (i32.add (local.get $before_body) (i32.const 4)))))
        (local.set $body_size (i32.sub (i32.sub (local.get $size) (i32.const 8)) (local.get $before_body)))
        (br_if $stop (i32.lt_s (local.get $body_size) (i32.const 0)))
        (if (i32.lt_s (i32.load (local.get $at)) (i32.const 0))
          (then
            (br_if $stop
              (i32.eqz
                (call $headers_fit (i32.add (local.get $at) (local.get $before_body)) (local.get $body_size))))))
        (memory.copy (local.get $end) (i32.add (local.get $at) (i32.const 4)) (i32.const 16))
        (memory.copy
          (i32.add (local.get $end) (i32.const 16))
          (i32.add (local.get $at) (i32.const 22))
          (local.get $subject_size))
        (memory.copy
          (i32.add (i32.add (local.get $end) (i32.const 16)) (local.get $subject_size))
          (i32.add (local.get $at) (local.get $before_body))
          (local.get $body_size))
        (br_if $stop
          (i64.ne
            (call $hash
              (local.get $end)
              (i32.add (i32.add (i32.const 16) (local.get $subject_size)) (local.get $body_size)))
            (i64.load (i32.add (local.get $at) (i32.sub (local.get $size) (i32.const 8))))))
        (local.set $at (i32.add (local.get $at) (local.get $size)))
        (br $records)))
    (local.get $at)))
