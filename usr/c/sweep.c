/* OpenMP's threads fill an array, change it and sum it. Each keeps to its own part, and to one word of each cache line.
 *
 *   sweep MIB    prints the sum */
#include <stdio.h>
#include <stdlib.h>

struct line { long value, rest[7]; };

int main(int count, char **arguments) {
    long lines = count == 2 ? atol(arguments[1]) * ((1 << 20) / sizeof(struct line)) : 0, sum = 0;
    struct line *array = lines > 0 ? malloc(lines * sizeof *array) : NULL;
    if (!array) {
        fputs("usage: sweep MIB, of which there must be that many free\n", stderr);
        return 2;
    }
#pragma omp parallel
    {
#pragma omp for schedule(static)
        for (long i = 0; i < lines; i++) array[i].value = i;
#pragma omp for schedule(static)
        for (long i = 0; i < lines; i++) array[i].value *= 3;
#pragma omp for schedule(static) reduction(+ : sum)
        for (long i = 0; i < lines; i++) sum += array[i].value;
    }
    free(array);
    printf("%ld\n", sum);
}
