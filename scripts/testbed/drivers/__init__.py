"""The programs that the proofs run on a test bed's head. They use the public interface alone."""
