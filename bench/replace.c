// SPDX-License-Identifier: GPL-2.0
/*
 * Updates a small file as mount(8) once did /etc/mtab: takes a lock by making a hard link, copies the
 * file, and renames the copy over it.
 *
 * usage: replace FILE ROUNDS
 */
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define MUST(call) ({ long result = (call); if (result < 0) err(1, #call); result; })

static void lock(void)
{
	struct flock whole = { .l_type = F_WRLCK };
	int file;

	close(MUST(open("claim", O_WRONLY | O_CREAT, 0)));
	MUST(link("claim", "lock"));
	MUST(unlink("claim"));
	file = MUST(open("lock", O_WRONLY));
	MUST(fcntl(file, F_SETLK, &whole));
	close(file);
}

static void update(const char *name)
{
	int old = MUST(open(name, O_RDONLY));
	int new = MUST(open("copy", O_WRONLY | O_CREAT | O_TRUNC, 0666));
	struct stat status;
	char bytes[4096];
	long count;

	while ((count = MUST(read(old, bytes, sizeof(bytes)))))
		MUST(write(new, bytes, count));
	MUST(fchmod(new, 0644));
	close(old);
	close(new);
	MUST(stat(name, &status));
	MUST(chown("copy", status.st_uid, status.st_gid));
	MUST(rename("copy", name));
}

int main(int count, char **arguments)
{
	if (count != 3)
		errx(2, "usage: replace FILE ROUNDS");
	for (int rounds = atoi(arguments[2]); rounds > 0; rounds--) {
		lock();
		update(arguments[1]);
		MUST(unlink("lock"));
	}
	return 0;
}
