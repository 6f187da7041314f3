// A program for arm64 that runs one of the kernel's functions whenever it is told to. It has no C library, which
// would take longer to build than the tests take. Its memory is a file that the test has mapped too.

#include "kernel.c"

// The compiler calls these two. Without `volatile` it would make each call itself.
void *memset(void *to, int byte, unsigned long count) {
    while (count--) ((volatile char *)to)[count] = byte;
    return to;
}

void *memcpy(void *to, const void *from, unsigned long count) {
    while (count--) ((volatile char *)to)[count] = ((const char *)from)[count];
    return to;
}

static long system_call(long number, long a, long b, long c, long d, long e) {
    register long x8 __asm__("x8") = number, x0 __asm__("x0") = a, x1 __asm__("x1") = b, x2 __asm__("x2") = c;
    register long x3 __asm__("x3") = d, x4 __asm__("x4") = e, x5 __asm__("x5") = 0;
    __asm__ volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5) : "memory");
    return x0;
}

enum { OPEN = 56, READ = 63, WRITE = 64, EXIT = 93, MAP = 222, HERE = -100, READ_WRITE = 2, SHARED_FIXED = 0x11 };

void _start(void) {
    long file = system_call(OPEN, HERE, (long)"memory", READ_WRITE, 0, 0);
    Call *call = (Call *)system_call(MAP, BASE, ROOM, 3, SHARED_FIXED, file);
    for (char which; system_call(READ, 0, (long)&which, 1, 0, 0) == 1; system_call(WRITE, 1, (long)&which, 1, 0, 0))
        which == 'r' ? run(call) : decode_token(call);
    system_call(EXIT, 0, 0, 0, 0, 0);
}
