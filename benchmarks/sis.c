/* The direct method for SIS alone, as a plain scalar loop with no output: sis RUNS UNTIL.
   Prints the number of events and the seconds that they took. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static uint64_t a = 0x9E3779B97F4A7C15, b = 0xBF58476D1CE4E5B9, c = 0x94D049BB133111EB, d = 1;

static inline uint64_t rotate(uint64_t x, int bits) { return x << bits | x >> (64 - bits); }

/* xoshiro256++, as in stochmodel */
static inline double uniform(void) {
    uint64_t word = rotate(a + d, 23) + a, shifted = b << 17;
    c ^= a, d ^= b, b ^= c, a ^= d, c ^= shifted, d = rotate(d, 45);
    return ((int64_t)(word >> 11) + 0.5) * 0x1p-53;
}

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    const double until = atof(argv[2]), beta = 0.0003, gamma = 0.2;
    long events = 0;
    clock_t started = clock();
    for (int run = atoi(argv[1]); run > 0; run--) {
        long susceptible = 667, infected = 333;
        for (double t = 0; infected > 0; events++) {
            double infection = beta * susceptible * infected, total = infection + gamma * infected;
            t -= log(uniform()) / total;
            if (t > until) break;
            long change = 2 * (uniform() * total < infection) - 1;
            susceptible -= change, infected += change;
        }
    }
    printf("%ld %f\n", events, (double)(clock() - started) / CLOCKS_PER_SEC);
    return 0;
}
