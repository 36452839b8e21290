/* The least that a program can be: it touches a few pages, and exits with its number of arguments.
 *
 * An emulator translates the C library's start-up afresh for each process, which takes ten times as long as
 * all that the kernel does. Standing in for the library's entry keeps it out, so a test can start thousands. */
#include <sys/syscall.h>

static volatile char pages[4][4096];

int main(int count, char **arguments) {
    (void)arguments;
    for (int page = 0; page < 4; page++)
        count += pages[page][0]++;
    return count - 1;
}

void __libc_start_main(int (*entry)(int, char **), int count, char **arguments) {
    __asm__ volatile("syscall" : : "a"(SYS_exit_group), "D"(entry(count, arguments)) : "memory");
}
